"""The function that a scan applies at each point: traced, checked and compiled."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..analyses.analysis import CARRIED, STREAM, Analysis, AnalysisLike, Stricter, Variable, seed_words, with_doubts
from ..analyses.derivatives import Qualified
from ..core import parameters
from ..core.aliases import PyTree
from ..core.compilation import Cache
from ..core.errors import InputError
from ..core.loops import in_bursts
from ..core.model import domain_status
from ..core.precision import is_double
from ..core.snapshot import snapshot
from ..core.status import Status, conclude, fail
from ..engines import Staged
from .carrying import up_and_down
from .gradients import differentiated
from .grid import Grid, in_precision
from .trials import Noise, averaged, of_averages

#: The inputs that say which noise a line gets. No parameter can have these names.
_STREAM = ("the seed", "the line", "the trial")
_traces = Cache()


@dataclass(frozen=True)
class PointFunction:
    traced: ClosedJaxpr
    #: The paths of the numbers that are not scanned. They are inputs too, so changing them compiles nothing.
    fixed: list[str]
    #: The shape and type of each output at one point, in the order the analysis describes them, with `status` last.
    outputs: dict[str, jax.ShapeDtypeStruct]
    described: dict[str, Variable]
    settings: dict[str, object]
    #: The analysis's own numbers, which are inputs after the fixed ones.
    inputs: dict[str, float]
    #: The changes to those for each round but the last, and for the audit.
    rounds: list[dict[str, float]]
    stricter: list[Stricter]
    #: The outputs that are no derivatives.
    plain: list[str]

    @property
    def stored(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {n: spec for n, spec in self.outputs.items() if n not in self.described or self.described[n].stored}

    @property
    def bytes_per_point(self) -> int:
        return sum(spec.size * spec.dtype.itemsize for spec in self.stored.values())

    @functools.cached_property
    def staged(self) -> Staged:
        return Staged(self.traced, len(self.fixed) + len(self.inputs))


def trace(
    model: PyTree, analysis: AnalysisLike, grid: Grid, derivatives: tuple[str, ...], burst: int, noise: Noise
) -> PointFunction:
    """Cached by all but the values of the model's numbers. For `burst`, see `in_bursts`."""
    if isinstance(analysis, type) or not callable(analysis):
        raise InputError(
            f"the analysis must be a function of the model, not {analysis!r}; "
            "measures go inside Observe, as in jn.Observe(jn.Lyapunov())"
        )
    fixed, lines = shared_numbers(model, grid, noise), grid.lines
    first = lines.at(np.zeros((1, len(lines.axes)), int))
    inputs = {
        **fixed,
        **{name: values[0] for name, values in zip((*lines.parameters, *_STREAM[1:]), first, strict=False)},
    }
    specs = {path: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for path, x in inputs.items()}
    skeleton = parameters.assign(model, {path: None for path in inputs if path not in _STREAM})

    def key() -> Hashable:
        shapes = tuple(specs.items()), len(fixed), grid.carried, noise.common, noise.average and noise.trials
        return snapshot(skeleton, analysis), shapes, derivatives, burst, is_double()

    def make() -> PointFunction:
        known, names = analysis if isinstance(analysis, Analysis) else None, list[str]()
        settings, numbers = (known.settings(model), known.inputs(model)) if known else ({}, {})
        described = known.with_inputs(numbers).variables(model) if known else {}
        plain, count = list(described), len(fixed)
        state = _carried(model, analysis) if grid.carried else None

        def point(of_model: dict[str, jax.Array], own: dict[str, jax.Array]) -> dict[str, jax.Array]:
            """Tracing it fills in `names`."""
            here, fed = parameters.assign(skeleton, of_model), known.with_inputs(own) if known else analysis

            def qualified(model: PyTree) -> Qualified:
                values, doubts = with_doubts(fed, model)
                plain[:] = [name for name in values if name != CARRIED]
                return _as_data(values, domain_status(model), described), doubts

            if derivatives:
                result, more = differentiated(qualified, here, derivatives, described)
                described.update(more)
            result = _as_data(result if derivatives else fed(here), domain_status(here), described)
            names[:] = [name for name in result if name != CARRIED]
            plain[:] = plain if derivatives else names
            return result

        def line(*values: jax.Array) -> list[jax.Array]:
            """Takes the fixed numbers, the analysis's inputs, then the scanned numbers."""
            own = dict(zip(numbers, values[count:], strict=False))
            of_model = dict(zip(specs, (*values[:count], *values[count + len(own) :]), strict=True))
            seed, number, trial = (of_model.pop(name, jnp.zeros((), jnp.uint32)) for name in _STREAM)

            def fed(place: jax.Array, trial: jax.Array) -> dict[str, PyTree]:
                """`place` is that of the point on its line."""
                along = grid.carried and not noise.common
                which = number * grid.per_line + place.astype(jnp.uint32) if along else number
                return own | ({} if grid.numbering is None else {STREAM: (seed, which, trial)})

            def once(trial: jax.Array) -> dict[str, jax.Array]:
                if state is None or (axis := grid.carried) is None:
                    return point(of_model, fed(number, trial))
                return up_and_down(
                    lambda x, start, place: point(of_model | {axis: x}, fed(place, trial) | {CARRIED: start}),
                    of_model[axis],
                    jnp.full(state.shape, jnp.nan, state.dtype),
                )

            if not noise.average:
                result = once(trial)
            else:
                # `trial` is 0 here. Left unread, it would make the run look like work that points have in common.
                result = averaged(lambda i: once(trial + i), int(noise.trials or 0), described)
                means = of_averages(described)
                described.clear()
                described.update(means)
                names[:] = plain[:] = [*described, "status"]
            return [result[name] for name in names]

        arguments = list(specs.values())
        arguments[count:count] = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * len(numbers)
        with in_bursts(burst):
            traced, shapes = jax.make_jaxpr(line, return_shape=True)(*arguments)
        rounds, stricter = (known.rounds(model), known.stricter(model)) if known else ([], [])
        along = 2 * bool(grid.carried)  # the axes of a line
        outputs = {name: jax.ShapeDtypeStruct(x.shape[along:], x.dtype) for name, x in zip(names, shapes, strict=True)}
        rounds = [] if grid.carried else rounds  # one slow point would have its whole line run again
        return PointFunction(traced, list(fixed), outputs, described, settings, numbers, rounds, stricter, plain)

    return _traces.fetch_traced(key, make)


def shared_numbers(model: PyTree, grid: Grid, noise: Noise) -> parameters.Numbers:
    """The numbers that all lines have in common: those that are not scanned, any seed, and a whole carried axis."""
    scanned = set(grid.parameters)
    fixed = {path: value for path, value in parameters.numbers(model).items() if path not in scanned}
    fixed |= {} if grid.numbering is None else {_STREAM[0]: seed_words(int(noise.seed or 0))}
    return fixed | ({grid.carried: in_precision(np.asarray(grid.axes[grid.carried]))} if grid.carried else {})


def _carried(model: PyTree, analysis: AnalysisLike) -> jax.ShapeDtypeStruct:
    if not isinstance(analysis, Analysis) or (state := analysis.carried(model)) is None:
        name = getattr(analysis, "__name__", type(analysis).__name__)
        raise InputError(f"{name} follows no orbit to its end, so it has no state to carry; use Observe or FinalState")
    return state


def _as_data(result: object, status: jax.Array, described: dict[str, Variable]) -> dict[str, jax.Array]:
    """An analysis's result with a status, and in types that can hold NaN where the point failed."""
    if not isinstance(result, Mapping) or not result or not all(isinstance(name, str) for name in result):
        raise InputError(f"the analysis must return a dict of named arrays, not {type(result).__name__}")
    values = {}
    for name in dict.fromkeys([*described, *result]):
        is_number = isinstance(result[name], jax.Array | np.ndarray | np.generic | int | float)
        if not is_number or jnp.iscomplexobj(result[name]):
            raise InputError(f"the analysis must return real numbers or arrays, but {name} is not one")
        if name != "status":
            value = jnp.asarray(result[name])
            coded = name in described and described[name].flags and value.dtype.kind in "iu"
            values[name] = value if coded or value.dtype.kind == "f" else value.astype(float)
    if "status" not in result:
        nothing = jnp.array([jnp.isnan(value).all() for value in values.values()]).all()
        return conclude(values, fail(status, nothing, Status.UNDEFINED))
    own = jnp.asarray(result["status"])
    if own.shape or own.dtype.kind not in "iu":
        raise InputError("the name status is kept for the status of a point, which is one integer")
    return conclude(values, fail(status, own != 0, own))
