"""FitzHugh–Nagumo with two slow variables, whose small oscillations double into chaos."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..core.aliases import Flag, Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class SubthresholdFHN(Flow):
    """FitzHugh–Nagumo with two recovery variables: chaos below threshold, and mixed modes (dimensionless).

        ε x' = x − x³/3 − dy − z,   y' = a + x − by,   z' = a + x − cz

    The defaults give small chaos. Its basin is thin: from (2, 0, 0) the same parameters give the mixed
    mode 1^22. b = c = 0.1 is planar, with a canard explosion at a = 0.9638783 and the Hopf point at
    0.9661666 (the source prints 0.9994489). For ε < 1e-3 use `RescaledSubthresholdFHN`. A spike is x
    rising through 0. Source: Zaks.
    """

    class State(NamedTuple):
        x: Real = -1.0
        y: Real = -0.15844
        z: Real = -0.36700

    a: float = 0.9523013
    eps: float = 0.01
    b: float = 0.2
    c: float = 0.1
    d: float = 1.0
    initial: State = State()

    name: ClassVar[str] = "subthreshold-fhn"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (-2.2, 2.2), "y": (-1, 1), "z": (-1, 1)}
    # Canards magnify errors, so the tolerance is tight.
    defaults: ClassVar[Defaults] = Defaults(transient=300, duration=300, solver="dop853", rtol=1e-11)

    def field(self, t: Real, s: State) -> State:
        x, y, z = s
        return self.State((x - x**3 / 3 - self.d * y - z) / self.eps, self.a + x - self.b * y, self.a + x - self.c * z)

    def domain(self) -> dict[str, Flag]:
        return {
            "eps > 0": self.eps > 0,
            "b and c >= 0, not both 0": (self.b >= 0) & (self.c >= 0) & (self.b + self.c > 0),
        }

    def spike(self) -> Threshold:
        return Threshold("x", 0.0)

    def slow_surface(self, x: Real) -> Real:
        """y + z on the orbits that pass smoothly through the fold at x = −1, to O(ε²). For b = 0 and d = 1."""
        return x - x**3 / 3 - self.eps * (1 + (2 - self.c) * (x + 1) / 4) + self._nan_unless_known()

    def folded_equilibrium(self) -> dict[str, Real]:
        """`x`, `z` and `eigenvalues` of the folded equilibrium on the slow surface. For b = 0 and d = 1.

        It is a folded saddle if the first eigenvalue is positive, and a folded node if both are negative.
        """
        xi = 1 - jnp.sqrt(1 + self.eps * (self.c - 2) / 4) + self._nan_unless_known()
        root = jnp.sqrt(1 + 2 * self.c * (1 - xi) * (xi + self.a - 1))
        return {"x": xi - 1, "z": 2 * (xi + self.a - 1) / self.c, "eigenvalues": jnp.stack([root - 1, -root - 1])}

    def _nan_unless_known(self) -> Real:
        """0 where the slow surface is known, and NaN elsewhere."""
        return jnp.where((self.b == 0) & (self.d == 1), 0, jnp.nan)


class RescaledSubthresholdFHN(Flow):
    """`SubthresholdFHN` with d = 1, magnified around its fold, for small ε (dimensionless).

    With s = √ε and S = b + c, the time is t/s, x = sX − 1, A = (2/ε)(a − 1 + 2bc/3S), and

        X' = X² − U − sX³/3,   U' = 2X + s(A − χ₁U − χ₂V),   V' = −s(χ₂U + χ₁V),   χ = (b ± c)/2

    The state holds W = X' − 1 in place of U, which is auxiliary: W is small along the canard, where
    rounding errors grow. The source's bracket for A lacks the 3. The defaults are its table's (b = 0,
    c = 1), just before the first doubling. At ε = 0, V and the auxiliary I = (X² − U − 1)e^(−U) are
    conserved, and orbits are closed for −1 < I < 0. A spike is the auxiliary x rising through 0. Source: Zaks.
    """

    class State(NamedTuple):
        X: Real = 0.0
        W: Real = -8.0
        V: Real = 2.15

    A: float = -1.8
    eps: float = 0.01
    b: float = 0.0
    c: float = 1.0
    initial: State = State()

    name: ClassVar[str] = "rescaled-subthreshold-fhn"
    box: ClassVar[dict[str, tuple[float, float]]] = {"X": (-8, 8), "W": (-20, 20), "V": (-5, 15)}
    defaults: ClassVar[Defaults] = Defaults(transient=3000, duration=3000, solver="dop853", rtol=1e-11)

    def auxiliary(self, t: Real, s: State) -> dict[str, Real]:
        root = jnp.sqrt(self.eps)
        U = s.X**2 - root * s.X**3 / 3 - 1 - s.W
        return {"U": U, "x": root * s.X - 1, "I": (s.X**2 - U - 1) * jnp.exp(-U)}

    def field(self, t: Real, s: State) -> State:
        (X, W, V), U, root = s, self.auxiliary(t, s)["U"], jnp.sqrt(self.eps)
        chi1, chi2 = (self.b + self.c) / 2, (self.b - self.c) / 2
        return self.State(
            1 + W,
            (2 * X - root * X**2) * W - root * (X**2 + self.A - chi1 * U - chi2 * V),
            -root * (chi2 * U + chi1 * V),
        )

    def domain(self) -> dict[str, Flag]:
        return {"eps >= 0": self.eps >= 0}

    def spike(self) -> Threshold:
        return Threshold("x", 0.0)
