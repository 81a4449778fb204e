"""Steps of flows with delays.

The solver is that of an ordinary flow, with the same error control and events. Each step's dense output is kept, and
later steps read their delayed values off it. Read it in this order:

1. `ring`, the record of the last steps, which `initial` fills with the model's history, and `arrivals`, the delayed
   resets that are on their way. Together they are a point's `past`.
2. `window`, the few records that one step reads.
3. `setup`, what both kinds of step need, and then `advance` and `saltation`, or under noise `noisy`.
4. `tangents`, whose norm covers the whole past, and `stepper`, which the measures see.
"""

from .noisy import NoisyDelayStepper
from .setup import SPARE
from .stepper import DelayStepper

__all__ = ["SPARE", "DelayStepper", "NoisyDelayStepper"]
