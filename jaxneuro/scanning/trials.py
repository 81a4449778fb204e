"""Which noise each point gets, and the mean over trials that are not kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..analyses.analysis import Variable
from ..core.errors import InputError, check_number, check_seed
from ..core.status import conclude, fail

TRIAL = "trial"
#: A point and a trial are each one word of a counter.
MOST_NUMBERS = 2**32
Outputs = dict[str, Array]


@dataclass(frozen=True)
class Noise:
    """The options of a scan that bear on noise."""

    trials: int | None = None
    seed: int | None = None
    common: bool = False
    average: bool = False

    def __post_init__(self) -> None:
        check_number("trials", self.trials, whole=True)
        check_seed(self.seed)
        if (self.trials or 0) >= MOST_NUMBERS // 2:
            raise InputError(f"there may be fewer than {MOST_NUMBERS // 2:,} trials, not {self.trials:,}")
        if self.average and (self.trials or 0) < 2:
            raise InputError("an average needs at least two trials, as with --trials 100")

    def check_unused(self, model: str) -> None:
        """For a scan that draws no random numbers. A seed does no harm."""
        if self.trials or self.common:
            option = "trials" if self.trials else "common noise"
            raise InputError(
                f"this scan of {model} draws no noise, so it takes no {option}; that needs a model with `noise`, "
                "and Observe or FinalState"
            )


class _Moments(NamedTuple):
    """Welford's running moments of the trials that have a value."""

    number: Array
    mean: Array
    scatter: Array

    def add(self, x: Array) -> "_Moments":
        known = ~jnp.isnan(x)
        number, change = self.number + known, jnp.where(known, x - self.mean, 0)
        mean = self.mean + change / jnp.maximum(number, 1)
        return _Moments(number, mean, self.scatter + change * jnp.where(known, x - mean, 0))


def _is_verdict(variable: Variable) -> bool:
    """One that a warning hangs on keeps its meaning: its value is the one that calls for that, if any trial's does."""
    return bool(variable.notes)


def averaged(at: Callable[[Array], Outputs], count: int, described: dict[str, Variable]) -> Outputs:
    """The mean of `at(trial)`, with its standard error in place of any of its own. One failed trial fails the point."""
    at = jax.jit(at)
    specs = jax.eval_shape(at, jnp.zeros((), jnp.uint32))
    names = [name for name in specs if name != "status" and not name.endswith("_error")]
    verdicts = [name for name in names if name in described and _is_verdict(described[name])]

    def add(trial: Array, carry: tuple[dict[str, _Moments], Outputs]) -> tuple[dict[str, _Moments], Outputs]:
        new, (moments, worst) = at(trial.astype(jnp.uint32)), carry
        noted = {n: jnp.isin(worst[n], jnp.array([code for code, _ in described[n].notes])) for n in verdicts}
        worst = {n: jnp.where(noted[n] & (trial > 0), worst[n], new[n]) for n in verdicts} | {
            "status": fail(worst["status"], new["status"] != 0, new["status"])
        }
        return {name: own.add(new[name]) for name, own in moments.items()}, worst

    blank = {name: _Moments(*[jnp.zeros(specs[name].shape)] * 3) for name in names if name not in verdicts}
    none = {name: jnp.zeros(specs[name].shape, specs[name].dtype) for name in (*verdicts, "status")}
    moments, values = lax.fori_loop(0, count, add, (blank, none))
    for name, (number, mean, scatter) in moments.items():
        values[name] = jnp.where(number > 0, mean, jnp.nan)
        values[f"{name}_error"] = jnp.where(number > 1, jnp.sqrt(scatter / (number * (number - 1))), jnp.nan)
    status = values.pop("status")
    spread = {name: status.reshape(status.shape + (1,) * (x.ndim - status.ndim)) for name, x in values.items()}
    return {name: conclude({name: x}, spread[name])[name] for name, x in values.items()} | {"status": status}


def of_averages(described: dict[str, Variable]) -> dict[str, Variable]:
    """The descriptions of what `averaged` gives."""
    means: dict[str, Variable] = {}
    for name, variable in described.items():
        if variable.style == "cloud":
            raise InputError(f"{name} come in no fixed order, so they have no mean over trials; leave out --average")
        if _is_verdict(variable):
            means[name] = variable
        elif not name.endswith("_error"):
            is_signed = variable.style == "signed"
            means[name] = replace(variable, flags=(), style="signed" if is_signed else "plain")
            words, has_error = f"standard error of the mean {variable.long_name}", name not in ("run_time", "dt")
            error = replace(variable, long_name=words, symbol="", flags=(), style="plain")
            means[f"{name}_error"] = replace(error, stored=variable.stored and has_error)
    return means
