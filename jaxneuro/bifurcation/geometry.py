"""Pictures of the state space: phase portraits of planar models, and cobwebs of maps of one variable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import contourpy
import jax
import numpy as np
import xarray as xr
from jax import Array

from ..core.errors import InputError, check_number
from ..core.labels import label_for, title_for
from ..core.model import check_domain
from ..core.parameters import name_of
from ..core.precision import using
from ..dynamics.systems.system import System
from ..measures.simulate import simulate
from ..numerics.vectors import real
from .solutions.equilibria import equilibria
from .solutions.orbits import Box, Orbits

#: The points along each axis of a portrait, and along a cobweb's graph: about as many as a picture has pixels, or more.
_PORTRAIT_GRID, _GRAPH_GRID = 601, 4001
#: A graph is broken where the trapezoidal rule on its slopes misses the change by the first share of the span, or where
#: the change of slope alone amounts to the second. A smaller jump would hardly show in a picture.
_JUMP, _KINK = 2e-3, 0.02


@dataclass(frozen=True)
class Portrait:
    """The result of `portrait`."""

    #: The grid along each variable, and that variable's velocity at each (second, first) place on it.
    axes: dict[str, np.ndarray] = field(repr=False)
    velocity: dict[str, np.ndarray] = field(repr=False)
    #: For each variable, the curves on which it is still, as rows of points.
    nullclines: dict[str, list[np.ndarray]] = field(repr=False)
    equilibria: xr.Dataset
    orbits: list[xr.Dataset] = field(repr=False)
    labels: dict[str, str] = field(repr=False)


@dataclass(frozen=True)
class Cobweb:
    """The result of `cobweb`."""

    #: The graph, with NaN at each break.
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    orbit: np.ndarray
    labels: dict[str, str] = field(repr=False)


def scalar_orbits(model: System, count: int, purpose: str) -> Orbits:
    orbits = Orbits(model)
    if len(orbits.space.names) != count or orbits.space.dimension != count:
        wanted = ("one variable", "two variables")[count - 1]
        raise InputError(f"{purpose} needs {wanted}, and {name_of(model)} has {orbits.space.dimension}")
    check_domain(model)
    return orbits


def portrait(
    model: System,
    box: Box | None = None,
    *,
    starts: Sequence[Sequence[float]] | None = None,
    duration: float | None = None,
) -> Portrait:
    """The nullclines, equilibria, direction field and some orbits of a model of two variables.

    Args:
        box: `{variable: (low, high)}`. By default the model's own `box`, or a range around `initial`.
        starts: the starting states of the orbits. By default `initial`.
        duration: their length. By default a quarter of the model's own.

    A kicked or forced model is drawn with its field at t = 0, and no equilibria.
    """
    with using(64):
        orbits = scalar_orbits(model, 2, "a phase portrait")
        names, bounds = orbits.space.names, orbits.bounds(box)
        axes = {n: np.linspace(float(a), float(b), _PORTRAIT_GRID) for n, a, b in zip(names, *bounds, strict=True)}
        grid = tuple(map(real, np.meshgrid(*axes.values())))
        velocity = dict(zip(names, map(np.asarray, jax.jit(jax.vmap(jax.vmap(orbits.residual)))(grid)), strict=True))
    nullclines: dict[str, Any] = {
        name: contourpy.contour_generator(axes[names[0]], axes[names[1]], z).lines(0) for name, z in velocity.items()
    }
    still = orbits.discrete or orbits.autonomous
    found = equilibria(model, {name: (x[0], x[-1]) for name, x in axes.items()}) if still else xr.Dataset()
    models = [model] if starts is None else [model.replace(initial=tuple(start)) for start in starts]
    paths = [simulate(each, duration=duration or max(model.defaults.duration // 4, 1)) for each in models]
    labels = {"title": title_for(model), **{name: label_for(model, name) for name in names}}
    return Portrait(axes, velocity, nullclines, found, paths, labels)


def cobweb(model: System, span: tuple[float, float] | None = None, *, steps: int = 40, transient: int = 0) -> Cobweb:
    """The graph of a map of one variable over `span`, and `steps` steps of the orbit from `initial`."""
    check_number("steps", steps, whole=True)
    with using(64):
        orbits = scalar_orbits(model, 1, "a cobweb")
        if not orbits.discrete:
            raise InputError(f"a cobweb needs a map, and {name_of(model)} is a flow")
        [name] = orbits.space.names
        [low], [high] = orbits.bounds(span and {name: span})
        x = np.linspace(float(low), float(high), _GRAPH_GRID)

        def graph(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: orbits.space.wrap(orbits.step((x,)))[0][0], (x,), (real(1),))

        y, slope = map(np.asarray, jax.jit(jax.vmap(graph))(x))
    dx, size = x[1] - x[0], x[-1] - x[0]
    jumps = abs(np.diff(y) - dx * (slope[1:] + slope[:-1]) / 2) > _JUMP * size
    breaks = 1 + np.flatnonzero(jumps | (abs(np.diff(slope)) * dx > _KINK * size))
    orbit = simulate(model, duration=steps, transient=transient)[name].values
    labels = {"title": title_for(model), "variable": label_for(model, name)}
    return Cobweb(np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan), orbit, labels)
