"""The two best-known chaotic flows in three variables."""

from typing import ClassVar, NamedTuple

from ..core.aliases import Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class XYZ(NamedTuple):
    x: Real
    y: Real
    z: Real


class HindmarshRose(Flow):
    """The Hindmarsh–Rose burster (dimensionless). The defaults are chaotic, with exponent 0.013.

        x' = y − ax³ + bx² − z + I,   y' = c − dx² − y,   z' = r(s(x − x_R) − z)

    A spike is x rising through 0.5. Source: Hindmarsh and Rose (1984).
    """

    State: ClassVar = XYZ

    I: float = 3.25
    b: float = 3.0
    r: float = 0.006
    a: float = 1.0
    c: float = 1.0
    d: float = 5.0
    s: float = 4.0
    x_R: float = -1.6
    initial: XYZ = XYZ(-1.0, -5.0, 3.0)

    name: ClassVar[str] = "hindmarsh-rose"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (-2.5, 2.5), "y": (-15, 2), "z": (0, 5)}
    defaults: ClassVar[Defaults] = Defaults(transient=3000, duration=6000, solver="tsit5")

    def field(self, t: Real, s: XYZ) -> XYZ:
        x, y, z = s
        return XYZ(
            y + x**2 * (self.b - self.a * x) - z + self.I,
            self.c - self.d * x**2 - y,
            self.r * (self.s * (x - self.x_R) - z),
        )

    def spike(self) -> Threshold:
        return Threshold("x", 0.5)


class Lorenz(Flow):
    """The Lorenz equations (dimensionless), with exponents 0.9056, 0 and −14.5723 at the defaults.

    A "spike" is x rising through 0, a change of wing. Source: Lorenz (1963).
    """

    State: ClassVar = XYZ

    rho: float = 28.0
    sigma: float = 10.0
    beta: float = 8 / 3
    initial: XYZ = XYZ(10.0, 10.0, 10.0)

    name: ClassVar[str] = "lorenz"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (-25, 25), "y": (-30, 30), "z": (-5, 55)}
    defaults: ClassVar[Defaults] = Defaults(transient=100, duration=500, solver="tsit5")

    def field(self, t: Real, s: XYZ) -> XYZ:
        x, y, z = s
        return XYZ(self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z)

    def spike(self) -> Threshold:
        return Threshold("x", 0.0)
