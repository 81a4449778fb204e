"""Polynomial maps."""

from typing import ClassVar, NamedTuple

from ..dynamics.systems.maps import Map
from ..dynamics.systems.system import Defaults, Threshold


class FitzHughNagumoMap(Map):
    """The FitzHugh–Nagumo equations after one Euler step, with two doubling cascades in `A`.

    The default start follows the lower cascade; (0.99, 0.1) follows the upper. Orbits escape from
    about A = 7.81. A spike is u rising through θ.

    Source: a lecture by Marcolli, whose doubling points 2/θ and 2/(1 − θ) hold only for αβ → 0.
    """

    class State(NamedTuple):
        u: float = 0.01
        v: float = 0.0

    A: float = 5.0
    theta: float = 0.51
    alpha: float = 0.01
    beta: float = 0.02
    gamma: float = 0.8
    initial: State = State()

    name: ClassVar[str] = "fitzhugh-nagumo-map"
    box: ClassVar[dict[str, tuple[float, float]]] = {"u": (-0.3, 1.3), "v": (-0.05, 0.15)}
    defaults: ClassVar[Defaults] = Defaults(transient=3000, duration=2000)

    def step(self, s: State) -> State:
        u, v = s
        return self.State(u - self.A * u * (u - self.theta) * (u - 1) - self.alpha * v, self.beta * u + self.gamma * v)

    def spike(self) -> Threshold:
        return Threshold("u", self.theta)


class Henon(Map):
    """Hénon's map, with exponents 0.41922 and −1.62319 at the defaults. A "spike" is x rising through 0."""

    class State(NamedTuple):
        x: float = 0.1
        y: float = 0.1

    a: float = 1.4
    b: float = 0.3
    initial: State = State()

    name: ClassVar[str] = "henon"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (-2, 2), "y": (-0.6, 0.6)}

    def step(self, s: State) -> State:
        return self.State(1 - self.a * s.x**2 + s.y, self.b * s.x)

    def spike(self) -> Threshold:
        return Threshold("x", 0.0)


class Logistic(Map):
    """The logistic map, with exponent ln 2 at r = 4. A "spike" is x rising through 1/2."""

    class State(NamedTuple):
        x: float = 0.3

    r: float = 4.0
    initial: State = State()

    name: ClassVar[str] = "logistic"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (0, 1)}

    def step(self, s: State) -> State:
        return self.State(self.r * s.x * (1 - s.x))

    def spike(self) -> Threshold:
        return Threshold("x", 0.5)
