"""An analysis together with its derivatives by some parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..analyses.analysis import CARRIED, Variable
from ..analyses.derivatives import Doubt, Qualified, doubt_if, slopes_of
from ..core import parameters
from ..core.aliases import PyTree
from ..core.errors import InputError
from ..core.labels import label_for

FLAG = "derivative_flag"


def checked_names(model: PyTree, names: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(parameters.spelled(model, n) for n in ([names] if isinstance(names, str) else names)))
    for name in names:
        parameters.single_number(model, name)
    return names


def differentiated(
    qualified: Callable[[PyTree], Qualified], model: PyTree, names: tuple[str, ...], known: dict[str, Variable]
) -> tuple[dict[str, Array], dict[str, Variable]]:
    """The values with their derivatives and the flag, and a description of all but the status."""
    values, slopes, doubts = slopes_of(qualified, model, names)
    described = {name: known.get(name, Variable(name)) for name in values if name not in ("status", CARRIED)}
    smooth = [name for name in {**known, **described} if described[name].is_smooth]
    if not smooth:
        raise InputError(f"{', '.join(described)} cannot be differentiated: counts and verdicts have no derivative")
    alarmed = jnp.array([(values[n] > v.alarm[0]).any() for n, v in described.items() if v.alarm], bool).any()
    flag, added = jnp.zeros((), int), {}
    for name in smooth:
        finite = jnp.isfinite(values[name])
        doubt = doubt_if(alarmed, Doubt.NOT_CONVERGED, doubts.get(name, 0))
        doubt = doubt_if(~jnp.isfinite(slopes[name]).all(axis=0), Doubt.UNDEFINED, doubt)
        flag = jnp.where(flag == 0, jnp.where(finite, doubt, 0).max(initial=0), flag)
        for path in names:
            key, slope = f"d_{name}_d_{path}", slopes[name][sorted(names).index(path)]
            added[key] = jnp.where(jnp.isfinite(slope) & ~alarmed, slope, jnp.nan)
            described[key] = _describe(described[name], label_for(model, path))
    # Where there is no value at all, as for the period of chaos, the reason is still worth having.
    flag = jnp.where(flag == 0, jnp.array([jnp.min(doubts.get(name, 0)) for name in smooth]).min(), flag)
    added[FLAG] = flag.astype(float)
    described[FLAG] = Variable("why a derivative is missing", flags=tuple(d.name.lower() for d in Doubt))
    if taken := set(added) & set(values):
        raise InputError(f"the analysis already has a variable {taken.pop()}; rename it")
    return values | added, {name: described[name] for name in {**known, **described}}


def _describe(variable: Variable, by: str) -> Variable:
    symbol = by.partition(" (")[0]
    if variable.symbol and symbol.startswith("$"):
        words, formula = "derivative", rf"\partial {variable.symbol}\,/\,\partial {symbol.strip('$')}"
    else:
        words, formula = f"derivative of {variable.long_name} by {symbol}", ""
    is_cloud = variable.style == "cloud"
    return replace(variable, long_name=words, symbol=formula, units="", style="cloud" if is_cloud else "signed")
