"""The base of the built-in analyses, and how an analysis describes what it returns."""

import abc
import copy
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..core import parameters
from ..core.aliases import Flag, PyTree
from ..core.compilation import is_inlined, is_traced
from ..core.precision import warn_if_float32_by_accident
from .calls import compiled, embedded, kept
from .derivatives import Qualified, by_forward_mode

#: What `scan` and `tune` accept: an `Analysis`, or any other pure function from a model to named arrays.
AnalysisLike = Callable[[PyTree], Mapping[str, ArrayLike]]
#: Results with the point as their first axis.
Values = dict[str, np.ndarray]
#: Two runs agree if they do to this share: finer than a picture shows, and far coarser than the default tolerance.
AGREEMENT = 1e-3
#: The input and the output through which a scan hands the end of one point to the next.
CARRIED = "carried state"
#: The input that says which noise a run gets: the two words of the seed, and the numbers of the point and the trial.
STREAM = "stream of noise"


@dataclass(frozen=True)
class Variable:
    """What is stored with one output, and how it is drawn."""

    long_name: str
    #: The typeset symbol, without dollar signs.
    symbol: str = ""
    units: str = ""
    #: The names of its own axes, if it is an array.
    dims: tuple[str, ...] = ()
    #: "signed" centres the colours on zero, "count" has one colour for each whole number, "cloud" is drawn as dots,
    #: and "cyclic" is a phase in cycles.
    style: Literal["plain", "signed", "count", "cloud", "cyclic"] = "plain"
    #: The meanings of the codes 0, 1, 2, ..., if it is a verdict.
    flags: tuple[str, ...] = ()
    #: The values along its first own axis, if that is a continuous one such as the phase, and its label.
    ticks: tuple[float, ...] = ()
    ticks_label: str = ""
    #: A level, and the warning that is logged if any value exceeds it.
    alarm: tuple[float, str] | None = None
    #: False for one that has no meaningful derivative, such as an error estimate.
    smooth: bool = True
    #: Values of a verdict, each with the warning that is logged if a point that has not failed has it.
    notes: tuple[tuple[int, str], ...] = ()
    #: False for one that only the audit reads.
    stored: bool = True

    @property
    def is_smooth(self) -> bool:
        return self.smooth and not (self.flags or self.alarm or self.style == "count")


class Stricter(NamedTuple):
    """One way to run an analysis more strictly."""

    #: Such as "half the step", and what a user should change if that matters.
    words: str
    advice: str
    inputs: dict[str, float]


class Analysis(eqx.Module):
    """A pure function from a model to named arrays, with a `status` among them.

    The model is any dataclass, NamedTuple or dict of parameters. A subclass may narrow that to the models it serves.
    """

    #: Whether this is a trial that only sizes memory. It changes no result, so the fastest engine may run it.
    only_sizes: ClassVar[bool] = False

    #: In a scan, the traced values of `inputs`.
    fed: ClassVar[dict[str, Array] | None] = None
    #: Whether, under a user's `grad`, its derivatives come from a kernel in forward mode. Otherwise XLA takes them.
    forward_mode: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, model: PyTree) -> dict[str, Array]:
        """The result at one point. The model's numbers are arrays of the current precision."""

    @abc.abstractmethod
    def variables(self, model: PyTree) -> dict[str, Variable]:
        """A description of each output but `status`."""

    def qualified(self, model: PyTree) -> Qualified:
        """The same result, for forward derivatives, with the doubts about them."""
        return self.evaluate(model), {}

    def domain(self, model: PyTree) -> dict[str, Flag]:
        """Conditions that it adds to the model's own `domain`."""
        return {}

    def settings(self, model: PyTree) -> dict[str, object]:
        """The settings in force for this model, defaults included, for the record kept with a result."""
        return parameters.by_path(self)

    def inputs(self, model: PyTree) -> dict[str, float]:
        """Its own numbers, which a scan makes inputs of the kernel, so that they can change without compiling."""
        return {}

    def with_inputs(self, inputs: Mapping[str, PyTree]) -> Self:
        other = copy.copy(self)
        object.__setattr__(other, "fed", inputs)
        return other

    def carried(self, model: PyTree) -> jax.ShapeDtypeStruct | None:
        """The shape of the state that it can carry from point to point, if it can.

        It then starts from its input `CARRIED`, unless that is NaN, and gives its end as the output `CARRIED`.
        """
        return None

    def seed(self, model: PyTree) -> int | None:
        """The seed by default, if it draws random numbers for this model. It then reads its input `STREAM`."""
        return None

    def with_one_step(self, model: PyTree, trial: Callable[["Analysis"], Values]) -> Self:
        """For common noise: the analysis with the same step at every point. `trial` is as for `adapted`."""
        return self

    def rounds(self, model: PyTree) -> list[dict[str, float]]:
        """Changes to the inputs that allow a point less work, the least first.

        A point that they cut short has the status step limit. Any other has the result that it has without them.
        """
        return []

    def stricter(self, model: PyTree) -> list[Stricter]:
        """The changes to the inputs with which the audit runs a sample again."""
        return []

    def as_released(self, model: PyTree) -> list[dict[str, float]]:
        """The changes to the inputs that give the bits of earlier releases, whose results differ only by rounding."""
        return []

    def disagreements(self, first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
        """For each of the variables, the points at which a stricter run does not bear the first out."""
        return plain_disagreements(first, second, names)

    def adapted(self, model: PyTree, trial: Callable[["Analysis"], Values]) -> Self:
        """The analysis with what it must learn from the model filled in. `trial` runs another at a sample of points."""
        return self

    def adapted_to_point(self, model: PyTree) -> Self:
        """`adapted`, from the model's own values alone. Nothing can be learnt from values that are traced."""
        plain = {} if self.fed is not None else jax.lax.stop_gradient(parameters.numbers(model))
        if not plain or is_traced(plain):
            return self
        alone = parameters.assign(model, plain)
        return self.adapted(alone, lambda other: {n: np.asarray(x)[None] for n, x in other._run(alone).items()})

    def __call__(self, model: PyTree) -> dict[str, Array]:
        warn_if_float32_by_accident()
        return self.adapted_to_point(model)._run(model, warn=True)

    def _run(self, model: PyTree, warn: bool = False) -> dict[str, Array]:
        values = parameters.numbers(model)
        skeleton = parameters.assign(model, dict.fromkeys(values))

        def evaluate(values: parameters.Numbers) -> dict[str, Array]:
            return self.evaluate(parameters.assign(skeleton, {path: jnp.asarray(v) for path, v in values.items()}))

        if is_traced(values):
            if isinstance(self, Search):  # it embeds itself, together with its rule for derivatives
                return evaluate(values)
            if self.forward_mode and not is_inlined():
                return by_forward_mode(self.evaluate, model)
            return embedded(evaluate, self, skeleton, values)

        function, described = kept(self, skeleton, values, lambda: (compiled(evaluate, values), self.variables(model)))
        result = function(values)
        for warning in alarms(described, result) if warn else ():
            logging.getLogger("jaxneuro").warning(warning)
        return jax.device_put(result)


class Search(Analysis):
    """An analysis that has open-ended loops. It writes `qualified`, and gets derivatives in both modes."""

    @abc.abstractmethod
    def qualified(self, model: PyTree) -> Qualified: ...

    def values(self, model: PyTree) -> dict[str, Array]:
        return self.qualified(model)[0]

    def evaluate(self, model: PyTree) -> dict[str, Array]:
        if is_inlined() or not is_traced(parameters.numbers(model)):
            self.variables(model)
        else:  # `variables` is called for its checks. Under `vmap` or `grad` without `jit`, JAX would also run it
            jax.eval_shape(lambda: self.variables(model) and None)
        return by_forward_mode(self.values, model, self.qualified)


def seed_words(seed: int) -> np.ndarray:
    return np.array([seed % 2**32, seed >> 32], np.uint32)


def as_analysis(given: AnalysisLike) -> AnalysisLike:
    """A measure that is a whole experiment may stand in for the analysis that runs it `alone`."""
    return given.alone() if hasattr(given, "alone") and not isinstance(given, type) else given


def with_doubts(analysis: AnalysisLike, model: PyTree) -> tuple[Mapping[str, ArrayLike], dict[str, Array]]:
    """`Analysis.qualified`, for a plain function too."""
    return analysis.qualified(model) if isinstance(analysis, Analysis) else (analysis(model), {})


def alarms(described: dict[str, Variable], values: Mapping[str, ArrayLike]) -> dict[str, int]:
    """The warnings that these values call for, each with the number of values that do."""
    counts = {v.alarm[1]: int((np.asarray(values[n]) > v.alarm[0]).sum()) for n, v in described.items() if v.alarm}
    for name, variable in described.items():
        for code, warning in variable.notes:
            counts[warning] = int(((np.asarray(values[name]) == code) & (np.asarray(values["status"]) == 0)).sum())
    return {warning: count for warning, count in counts.items() if count}


def differs(a: np.ndarray, b: np.ndarray, allowed: np.ndarray | float = 0.0) -> np.ndarray:
    """The points at which two results differ by more than a picture could show, and by more than `allowed`."""
    a, b = a.astype(float), b.astype(float)
    with np.errstate(invalid="ignore"):
        same = (abs(a - b) <= AGREEMENT * np.maximum(abs(a), abs(b)) + allowed) | (a == b) | (np.isnan(a) & np.isnan(b))
    return ~same.reshape(len(a), -1).all(axis=1)


def plain_disagreements(first: Values, second: Values, names: list[str]) -> dict[str, np.ndarray]:
    """A value near zero is judged by the size that its variable has over all the points."""
    sizes = {name: np.nan_to_num(abs(second[name].astype(float)), posinf=0) for name in names}
    floors = {name: AGREEMENT * float(np.median(size)) if size.size else 0.0 for name, size in sizes.items()}
    return {name: differs(first[name], second[name], floors[name]) for name in names}
