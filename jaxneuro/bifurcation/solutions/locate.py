"""The `Bifurcation` analysis: where one parameter makes an equilibrium or a map's cycle bifurcate.

It is Newton's method on a minimally augmented system: the fixed-point equations and one test function, in the state and
the parameter.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...analyses.analysis import Search, Variable
from ...analyses.derivatives import Doubt, Qualified, doubt_if
from ...core import parameters
from ...core.errors import InputError, check_number, unknown
from ...core.labels import label_for
from ...core.model import Model, domain_status
from ...core.status import Status, conclude, fail
from ...numerics import newton
from ...numerics.eigen import eigenvalues
from ...numerics.linear import Looping, jacobian
from ...numerics.vectors import Vector, real
from .equilibrium import named_state, state_variables
from .orbits import Orbits

#: The real eigenvalue that marks each kind, or None for a complex pair.
_OF_FLOWS: dict[str, float | None] = {"fold": 0, "hopf": None}
_OF_MAPS: dict[str, float | None] = {"fold": 1, "doubling": -1, "torus": None, "superstable": 0}


class Bifurcation(Search):
    """The `value` of a parameter at a bifurcation, and the state there. Scan it to follow the point.

    Args:
        kind: "fold" or "hopf" for an equilibrium of a flow. "fold", "doubling", "torus" or "superstable"
            for an orbit of a map, which may be a section map.
        parameter: the one that is adjusted.
        period: that of a map's orbit.

    Newton's method starts from the parameter's present value and the solution nearest `initial`, so both
    must be roughly right: `branch` finds them. Otherwise the status is not converged. A Hopf point also
    has its angular `frequency`. A neutral saddle is not one.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    period: int = eqx.field(static=True, default=1)

    def variables(self, model: Model) -> dict[str, Variable]:
        orbits = Orbits(model)
        orbits.need_equilibria()
        check_number("period", self.period, whole=True)
        if self.kind not in (kinds := _OF_MAPS if orbits.discrete else _OF_FLOWS):
            raise unknown("bifurcation", self.kind, kinds, " of a map" if orbits.discrete else " of an equilibrium")
        if self.period > 1 and not orbits.discrete:
            raise InputError("period is for maps; for a flow's cycle, use its Poincare map, or branch")
        need_number(model, self.parameter)
        own = {"value": Variable(f"{label_for(model, self.parameter)} at the {self.kind} point")}
        own |= {"frequency": Variable("angular frequency", r"\omega")} if self.kind == "hopf" else {}
        return own | state_variables(orbits, own, f"at the {self.kind} point")

    def qualified(self, model: Model) -> Qualified:
        orbits, period = Orbits(model), int(self.period)
        mark, scale = (_OF_MAPS if orbits.discrete else _OF_FLOWS)[self.kind], orbits.bounds().widths

        def at(value: Array) -> Orbits:
            return Orbits(parameters.assign(model, {self.parameter: value}), scales=orbits.scales)

        def test_function(u: Vector) -> tuple[Array, Array]:
            """What vanishes at the bifurcation, and the frequency."""
            matrix = jacobian(lambda x: at(u[-1]).motion(x, period), u[:-1])
            values = eigenvalues(orbits.balanced(matrix))
            if mark is not None:  # the determinant stays smooth where two eigenvalues meet
                product = (values - mark).prod().real
                size = jnp.maximum(abs(values.real - mark) + abs(values.imag), 1).prod()
                return product / lax.stop_gradient(size), real(0)
            excess = values.real**2 + values.imag**2 - 1 if orbits.discrete else values.real
            nearest = jnp.argmin(jnp.where(values.imag > 0, abs(excess), jnp.inf))
            return jnp.where(values.imag[nearest] > 0, excess[nearest], jnp.nan), values.imag[nearest]

        @Looping
        def residual(u: Vector) -> Vector:
            return (*at(u[-1]).residual(u[:-1], period), test_function(u)[0])

        guess, start = real(parameters.find(model, self.parameter).value), orbits.space.initial
        x, found = newton.solve(lambda x: orbits.residual(x, period), start, scale)
        x = jax.tree.map(lambda a, b: jnp.where(found, a, b), x, start)  # beyond a fold there is none
        widths = (*scale, lax.stop_gradient(jnp.maximum(abs(guess), 1)))
        root, converged = newton.solve(residual, (*x, guess), widths)
        root = newton.polish(residual, root)
        there, x = at(root[-1]), root[:-1]
        for shorter in (q for q in range(1, period) if period % q == 0):
            converged &= newton.distance(there.residual(x, shorter), scale) > newton.tolerance() ** 0.5
        converged &= there.reachable(x) & (domain_status(there.model) == 0)
        own = {"value": root[-1]} | ({"frequency": test_function(root)[1]} if self.kind == "hopf" else {})
        state = named_state(orbits, orbits.space.wrap(x)[0], own)
        doubts = dict.fromkeys(own | state, doubt_if(newton.is_singular(residual, root, widths), Doubt.BIFURCATION))
        return conclude(own | state, fail(domain_status(model), ~converged, Status.NOT_CONVERGED)), doubts


def need_number(model: Model, name: str) -> None:
    parameters.single_number(model, name)
    if name.split(".")[0] == "initial":
        raise InputError(f"{name} is not a single number of the equations, so it cannot be varied here")
