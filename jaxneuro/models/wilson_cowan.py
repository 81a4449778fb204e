"""Two interacting populations."""

from typing import ClassVar, NamedTuple

from jax.nn import sigmoid

from ..core.aliases import Real
from ..dynamics.systems.flows import Flow
from ..dynamics.systems.system import Defaults, Threshold


class WilsonCowan(Flow):
    """The Wilson–Cowan rates of an excitatory population x and an inhibitory one y (dimensionless).

    At ρ_x = 0 it oscillates for ρ_y from −8.722 to −3.278. A "spike" is x rising through 1/2.
    Source: Coombes's lecture notes.
    """

    class State(NamedTuple):
        x: Real = 0.1
        y: Real = 0.1

    rho_x: float = 0.0
    rho_y: float = -6.0
    a: float = 10.0
    b: float = 10.0
    c: float = 10.0
    d: float = -2.0
    initial: State = State()

    name: ClassVar[str] = "wilson-cowan"
    box: ClassVar[dict[str, tuple[float, float]]] = {"x": (0, 1), "y": (0, 1)}
    defaults: ClassVar[Defaults] = Defaults(transient=200, duration=200, solver="tsit5")

    def field(self, t: Real, s: State) -> State:
        x, y = s
        return self.State(
            -x + sigmoid(self.rho_x + self.a * x - self.b * y), -y + sigmoid(self.rho_y + self.c * x - self.d * y)
        )

    def spike(self) -> Threshold:
        return Threshold("x", 0.5)
