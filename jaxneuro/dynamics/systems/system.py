"""What maps and flows have in common: a state, its variables, and what counts as a spike."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

from jax import Array

from ...core.aliases import Flag, PyTree, Real
from ...core.errors import InputError, check_number
from ...core.model import Model
from ...core.parameters import name_of

#: How an error ends that refuses something under noise.
NOISE_OFF = "turn the noise off with --no-noise or model.without_noise()"


class UsualTime(int):
    """A time that a model has only because it gives none of its own, so it says nothing of the model's units."""


@dataclass(frozen=True)
class Defaults:
    """How a model is run unless the caller says otherwise. Times are in steps for a map.

    To `Observe` with no times given, the two times are only first guesses.
    """

    transient: float = UsualTime(1000)
    duration: float = UsualTime(1000)
    solver: str | None = None
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    #: Whether the solver and its step come from a file for another program. Then only `simulate`, and a caller who
    #: names a solver or a step, follow them.
    foreign: bool = field(default=False, repr=False, compare=False)

    @property
    def adaptive_solver(self) -> str:
        """The solver for adaptive steps: the model's own, unless that is of too low an order to meet a tolerance."""
        return self.solver if self.solver and self.solver not in ("euler", "heun") else "tsit5"


@dataclass(frozen=True)
class Solving:
    """What the caller asked of the solver. None leaves the choice to the model."""

    solver: str | None = None
    dt: float | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    #: If a flow's many scalars may be put in one array (see `bundles`): the variables that must be left out of it.
    apart: tuple[str, ...] | None = field(default=None, repr=False, compare=False)
    #: For a model with delays, the steps or arrivals that a point can remember. Stores hold this class's `repr`.
    history: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("dt", "rtol", "atol", "max_steps", "history"):
            check_number(name, getattr(self, name), whole=name in ("max_steps", "history"))


class Threshold(NamedTuple):
    """A spike is an upward crossing of `level`. No other counts until the variable has been below `rearm`."""

    variable: str
    level: Real
    rearm: Real | None = None


def threshold_from(spike: object) -> Threshold | None:
    """From a variable, a level and perhaps the level that rearms it: as a tuple, or as text such as "v=-20,-40"."""
    if spike is None:
        return None
    parts = spike
    if isinstance(spike, str):
        name, _, text = spike.replace("−", "-").partition("=")
        try:
            parts = (name.strip(), *map(float, text.split(",")))
        except ValueError:
            raise InputError(f"spike must be a variable and a finite level, as in v=-20, not {spike!r}") from None
    if isinstance(parts, tuple | list) and len(parts) in (2, 3) and isinstance(parts[0], str):
        levels = [x for x in parts[1:] if x is not None]
        if parts[1] is not None and all(isinstance(x, numbers.Real) and math.isfinite(x) for x in levels):
            if levels[-1] > levels[0]:
                raise InputError(f"the level that rearms a spike, {levels[-1]}, must not lie above its threshold")
            return Threshold(parts[0], *map(float, levels))
    raise InputError(f"spike must be a variable and a finite level, such as ('v', -20), not {spike!r}")


class System(Model):
    """A model with a state, which starts at its field `initial`. Subclass `Map` or `Flow`.

    Class attributes: `angles` maps each variable that lives on a circle to the length of a full turn;
    an orbit has diverged once a variable exceeds `bound` (by default 1e12, or more for a variable that is huge);
    `time_unit` labels rates and periods; `box` gives the range of each variable, which sets its scale and in which
    equilibria are sought; `passive` names variables that only keep a count or a setting, and so have no
    Lyapunov exponent.
    """

    defaults: ClassVar[Defaults] = Defaults()
    angles: ClassVar[Mapping[str, float]] = {}
    box: ClassVar[Mapping[str, tuple[float, float]]] = {}
    passive: ClassVar[tuple[str, ...]] = ()
    bound: ClassVar[float] = 1e12
    time_unit: ClassVar[str] = ""
    #: Whether `spike` is only a guess, which a scan checks against what the model does.
    guesses_spike: ClassVar[bool] = False
    #: Whether a map counts its steps in order to apply a stimulus. Its own times are then the experiment.
    counts_steps: ClassVar[bool] = False
    #: If the equations draw random numbers themselves (see `draws`), the time for which those of a field are held, or 0
    #: if only events or a map's steps draw any.
    draws_every: ClassVar[float | None] = None
    #: The seed of its noise, unless the caller gives one.
    noise_seed: ClassVar[int] = 0
    #: The released name of `steppers.make_stepper`, as a method. It is set there, and nothing of ours calls it.
    stepper: ClassVar[Callable[..., object]]

    def starting_state(self) -> PyTree:
        """Where an orbit starts, for a model that works that out from `initial` and its other parameters."""
        if not hasattr(self, "initial"):
            raise InputError(f"{name_of(self)} needs a field `initial` that holds its starting state")
        return self.initial

    def has_noise(self) -> bool:
        return False

    def without_noise(self) -> Self:
        if not self.has_noise():
            return self
        other: Self = object.__new__(_noiseless(type(self)))
        vars(other).update(vars(self))
        return other

    def spike(self) -> Threshold | None:
        """What counts as a spike, if it is the crossing of a level."""
        return None

    def admits(self, s: PyTree) -> Flag:
        """Whether an equilibrium at `s` is meaningful, for equations that also have spurious ones."""
        return True

    def auxiliary(self, t: Array, s: PyTree) -> Mapping[str, Real]:
        """Named functions of the state, which measures accept like state variables."""
        return {}


@functools.cache
def _noiseless(kind: type[System]) -> type:
    """A subclass that is known by the same name and file. Only a record tells them apart, by `noise_is_off`."""
    known = {name: value for name, value in vars(kind).items() if name in ("name", "__module__", "__doc__")}
    members = {"__qualname__": kind.__qualname__, "has_noise": lambda self: False, "noise_is_off": True}
    maker: type = type(kind)
    return maker(kind.__name__, (kind,), known | members)


def refuse_noise(model: object, what: str) -> None:
    """`what` begins a sentence, and is a plural."""
    if isinstance(model, System) and model.has_noise():
        raise InputError(f"{what} have no meaning under the noise of {name_of(model)}; {NOISE_OFF}")


def declared_noise(model: System, arguments: int) -> Callable[..., PyTree] | None:
    """The model's method `noise`, if it has one.

    The base classes have none, since a model may have a parameter of that name. It may also have a helper, which takes
    other arguments and which its own methods call.
    """
    if not inspect.isfunction(own := getattr(type(model), "noise", None)) or "noise" in vars(model):
        return None
    methods = (one for kind in type(model).__mro__ for one in vars(kind).values() if inspect.isfunction(one))
    is_called = any("noise" in inspect.unwrap(one).__code__.co_names for one in methods)
    is_helper = is_called and len(inspect.signature(own).parameters.keys() - {"past"}) != 1 + arguments
    return None if is_helper else functools.partial(own, model)


def noise_of(model: System, *arguments: PyTree) -> PyTree:
    """Its amplitudes. A model whose equations only draw random numbers has none."""
    return noise_function(model, len(arguments))(*arguments)


def noise_function(model: System, arguments: int) -> Callable[..., PyTree]:
    return declared_noise(model, arguments) or (lambda *_: [])
