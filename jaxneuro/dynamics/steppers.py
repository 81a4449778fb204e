"""Chooses the stepper for each kind of system."""

import dataclasses

from ..core.errors import InputError
from ..core.parameters import name_of
from .integration.delays import DelayStepper, NoisyDelayStepper
from .integration.flow_stepper import FlowStepper
from .integration.map_stepper import MapStepper, NoisyMapStepper
from .integration.noisy_stepper import NoisyStepper
from .integration.stepper import Stepper
from .sections import SectionMap, SectionStepper
from .systems.delays import has_delays
from .systems.flows import Flow
from .systems.maps import Map
from .systems.system import Solving, System


def make_stepper(model: System, solving: Solving, horizon: float) -> Stepper:
    """For a run of about `horizon` time units."""
    if has_delays(model):
        assert isinstance(model, Flow)
        return (NoisyDelayStepper if model.has_noise() else DelayStepper)(model, solving, horizon)
    if solving.history:
        raise InputError(f"{name_of(model)} has no delays, so it takes no history")
    if isinstance(model, Flow):
        return (NoisyStepper if model.has_noise() else FlowStepper)(model, solving, horizon)
    given = {name: value for name, value in vars(solving).items() if value is not None}
    if isinstance(model, SectionMap):
        steps = {"dt": None, "rtol": None, "atol": None} if "dt" in given or "rtol" in given else {}
        return SectionStepper(model, dataclasses.replace(model.solving, **{**steps, **given}), horizon)
    assert isinstance(model, Map)
    for name in given:
        raise InputError(f"{name_of(model)} is a map, so it takes no {name}")
    return (NoisyMapStepper if model.has_noise() else MapStepper)(model, horizon)


System.stepper = make_stepper
