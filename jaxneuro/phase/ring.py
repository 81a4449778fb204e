"""A ring of phase oscillators, simulated directly. It shares only H with the dispersion relation, and so checks it."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..core.errors import InputError, check_number
from ..core.labels import title_for
from ..core.model import check_domain
from ..core.precision import using
from ..dynamics.systems.flows import Flow
from ..measures.simulate import simulate
from .waves import WaveModel, need_network

#: The footprint is cut where it has fallen to exp(−_REACH), which leaves out 6e-6 of its weight.
_REACH = 12
#: H is tabulated at this many phases: a power of two, so that a mask wraps the index, and four to a wavelength of the
#: highest mode that a network may have.
_KNOTS = 2**14
#: The weights of Gregory's rule at 0, 1, 2 and more sites from y = 0. The integrand has a corner there, so each side
#: has its own end correction, and the two weights of 3/8 at the corner add up.
_GREGORY = np.array([3 / 4, 7 / 6, 23 / 24, 1])
#: The least resolution that is accepted: sites on the ring, and sites in one decay length of the footprint.
_MIN_SITES, _MIN_SITES_PER_LENGTH = 8, 4
#: The most pairs of a site and a neighbour on one side. The field holds arrays of twice as many numbers, 320 MB each.
_MAX_PAIRS = 2e7
#: The default duration, in e-foldings: enough to measure a rate, while a small perturbation stays linear.
_E_FOLDINGS = 2
#: The run is sampled at this many intervals. Rates are fitted to the last half, when faster modes have decayed.
_INTERVALS = 20
#: The solver's tolerance, as a share of the perturbation. It is of the order of the footprint's truncation.
_RTOL = 1e-6


class _Ring(Flow):
    """The state is each oscillator's phase, less that of the unperturbed wave at the uncoupled frequency."""

    initial: np.ndarray
    #: For each neighbour: its place relative to the receiver, its weight, and the phase by which it seems ahead.
    offsets: np.ndarray
    weights: np.ndarray
    leads: np.ndarray
    #: The cubic that gives H between two knots.
    cubics: np.ndarray

    name: ClassVar[str] = "ring"

    def field(self, t: Array, u: Array) -> Array:
        senders = (jnp.arange(len(u))[:, None] + self.offsets[None]) % len(u)
        differences = u[senders] - u[:, None] + self.leads[None]
        return (_smooth_lookup(self.cubics, differences) * self.weights[None]).sum(axis=1)


# The prefix `_smooth` tells `fields.inspection` that the rounding inside is no jump.
@jax.jit
def _smooth_lookup(cubics: Array, phases: Array) -> Array:
    """H at these phases, from the table of `_hermite_cubics`."""
    knot = jnp.floor(phases * _KNOTS)
    index, x = knot.astype(int) & (_KNOTS - 1), phases * _KNOTS - knot
    a, b, c, d = (row[index] for row in cubics)
    return a + x * (b + x * (c + x * d))


def _hermite_cubics(series: np.ndarray) -> np.ndarray:
    """For each interval between knots, the cubic with the values and slopes of a Fourier series at both ends."""
    k = np.arange(len(series))
    values, slopes = (np.fft.irfft(h, _KNOTS) * _KNOTS for h in (series, 2j * np.pi * k * series / _KNOTS))
    rise, later = np.roll(values, -1) - values, np.roll(slopes, -1)
    return np.array([values, slopes, 3 * rise - 2 * slopes - later, slopes + later - 2 * rise])


def _neighbours(network: WaveModel, sites: int, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `offsets`, `weights` and `leads` of a ring."""
    reach = math.ceil(_REACH * sites / length)
    offsets = np.arange(-reach, reach + 1)
    y = offsets * length / sites
    weights = np.exp(-abs(y)) / 2 * length / sites * _GREGORY.take(abs(offsets), mode="clip")
    return offsets, weights, network.beta * y - abs(y) / network.c


def ring(
    network: WaveModel,
    wavenumber: float | None = None,
    *,
    amplitude: float = 1e-5,
    duration: float | None = None,
    spacing: float = 0.02,
    length: float = 12.0,
    seed: int = 0,
) -> xr.Dataset:
    """Simulates the network's wave, perturbed, on a ring of phase oscillators at unit coupling.

        θ_i' = Ω + Σ_j W(y_j) Δy H(θ_(i+j) − θ_i − |y_j|/c)

    Args:
        wavenumber: that of the perturbation, cos(px). Without it, the perturbation is random.
        amplitude: its size in cycles.
        duration: by default, about two e-foldings of the strongest mode of H.
        spacing: the distance between oscillators. It must resolve H along the wave: halve it to check.
        length: that of the ring, which is rounded up to whole wavelengths. The ring closes with the wave's own twist.

    Returns `perturbation` along `t` and `x`, and its root mean square `size`. `growth` and `rotation` are the real and
    imaginary part of the measured λ(p); for a random perturbation, `growth` is that of the size over the last half.
    `frequency` is the measured Ω̃. As in the theory, a delay acts as a lag of the phase.
    """
    need_network(network)
    for name, value in (("wavenumber", wavenumber), ("amplitude", amplitude), ("spacing", spacing), ("length", length)):
        check_number(name, value)
    if wavenumber:
        length = math.ceil(length * wavenumber / (2 * math.pi)) * 2 * math.pi / wavenumber
    sites = math.ceil(length / spacing)
    too_coarse = spacing * max(wavenumber or 0, _MIN_SITES_PER_LENGTH) > 1 or sites < _MIN_SITES
    if sites * _REACH / spacing > _MAX_PAIRS or too_coarse:
        raise InputError(
            f"a spacing of {spacing:g} is too fine for a ring of length {length:g}, or too coarse for its wave"
        )
    x = np.arange(sites) * length / sites
    shape = np.cos(wavenumber * x) if wavenumber else np.random.default_rng(seed).normal(size=sites)
    with using(64):
        check_domain(network)
        interaction = network.interaction()
        k = np.arange(interaction.modes + 1)
        series = np.asarray(interaction.coefficient(k))
        duration = duration or _E_FOLDINGS / abs(2 * np.pi * k * series).max()
        model = _Ring(amplitude * shape, *_neighbours(network, sites, length), _hermite_cubics(series))
        orbit = simulate(model, duration=duration, every=duration / _INTERVALS, rtol=_RTOL, atol=_RTOL * amplitude)
        return _measured(orbit, x, wavenumber, float(interaction.frequency), title_for(network))


def _measured(orbit: xr.Dataset, x: np.ndarray, wavenumber: float | None, natural: float, title: str) -> xr.Dataset:
    """The result of `ring`. The rate λ is the slope of a least-squares line through the logarithm of the mode."""
    t, phases = orbit["t"].values, orbit["state"].values
    perturbation = phases - phases.mean(axis=1, keepdims=True)
    size = perturbation.std(axis=1)
    mode = perturbation @ np.exp(-1j * wavenumber * x) if wavenumber else size
    late = slice(_INTERVALS // 2, None)
    rate = np.polyfit(t[late], np.log(abs(mode[late])) + 1j * np.unwrap(np.angle(mode[late])), 1)[0]
    return xr.Dataset(
        {
            "perturbation": (("t", "x"), perturbation, {"label": "perturbation (cycles)", "style": "signed"}),
            "size": ("t", size, {"label": "size (cycles)"}),
            "growth": rate.real,
            "rotation": rate.imag,
            "frequency": natural + (phases[-1] - phases[0]).mean() / t[-1],
        },
        {"t": ("t", t, {"label": "$t$"}), "x": ("x", x, {"label": "$x$"})},
        {"title": title, "status": orbit.attrs["status"], "states": ["perturbation"]},
    )
