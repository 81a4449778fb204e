"""Ions at a membrane. Potentials are inside minus outside, in mV, and temperatures are in kelvin."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.aliases import Flag, Real
from ..core.compilation import is_traced
from ..core.errors import InputError
from ..dynamics.systems.flows import exprel

#: The gas constant over Faraday's, in mV/K.
_R_OVER_F = 1000 * 8.314462618 / 96485.33212
#: Water is liquid far above 100 K and below 100 °C, so a temperature up to this was meant in degrees Celsius.
_MIN_KELVIN = 100

#: One number, or an array of them.
Reals = Real | np.ndarray


def _require(holds: Flag | np.ndarray, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise InputError(message)


def _thermal_voltage(temperature: Reals) -> Reals:
    _require(temperature > _MIN_KELVIN, "the temperature is in kelvin: add 273.15 to degrees Celsius")
    return _R_OVER_F * temperature


def nernst_potential(*, valence: Reals, outside: Reals, inside: Reals, temperature: Reals = 293.15) -> Array:
    """The potential in mV at which an ion's flux vanishes: (RT/zF) ln(outside/inside), with T in kelvin."""
    _require((outside > 0) & (inside > 0) & (valence != 0), "concentrations must be above 0, and the valence not 0")
    return jnp.asarray(_thermal_voltage(temperature) / valence * jnp.log(outside / inside))


def nernst_planck_flux(
    V: Reals, *, valence: Reals, outside: Reals, inside: Reals, permeability: Reals = 1.0, temperature: Reals = 293.15
) -> Array:
    """An ion's steady outward flux by diffusion and drift, through a membrane with a uniform field.

        J = P ξ (inside − outside·exp(−ξ))/(1 − exp(−ξ)),   ξ = zFV/RT

    V is in mV and T in kelvin. The permeability P is the diffusivity over the membrane's thickness, and the flux
    has the units of P times a concentration. Multiply it by zF for a current.
    """
    _require((outside >= 0) & (inside >= 0), "concentrations must be at least 0")
    xi = valence * V / _thermal_voltage(temperature)
    return jnp.asarray(permeability * (inside / exprel(-xi) - outside / exprel(xi)))
