"""What a scan would take."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..core.precision import using
from ..engines import Machine
from .chunks import seconds_for
from .limits import in_words
from .placement import place
from .plan import Plan


@dataclass(frozen=True)
class Estimate:
    points: int
    #: The size of the result, before compression.
    bytes: int
    seconds: float
    engine: str
    device: str

    def __str__(self) -> str:
        units = ((2 * 86400, 86400, "days"), (7200, 3600, "hours"), (120, 60, "minutes"), (0, 1, "s"))
        length, unit = next((length, unit) for least, length, unit in units if self.seconds >= least)
        return (
            f"{self.points:,} point{'s' * (self.points > 1)}, up to {in_words(self.bytes)}, about "
            f"{float(f'{self.seconds / length:.2g}'):,g} {unit} on the {self.engine} engine, on {self.device}"
        )


def estimate(
    model: Any, analysis: Callable[[Any], Mapping[str, Any]], over: Mapping[str, Any], *,
    derivatives: Sequence[str] = (), engine: str = "auto", precision: int = 64, chunk: int | None = None,
) -> Estimate:  # fmt: skip
    """The `points`, `bytes` and `seconds` of the same `scan` on this machine. Nothing is written.

    The scan is compiled, and a random sample of it is timed for about a second. A few very slow points may be missed.
    """
    with using(precision):
        plan = Plan(model, analysis, over, derivatives, engine, chunk, Machine.local())
        program, size = place(plan).program, plan.grid.size
        rounds, most = plan.rounds(program), min(size, plan.most_points(program.engine, program.machine))
        rounds.prepare(to_time=True)
        run, count = rounds.runner(), min(program.batch, size)

        def timed(seed: int = 0) -> float:
            return seconds_for(run, plan.grid.sample(count, seed), count)

        if program.engine == "xla":  # a device's first run also allocates, and loads its code
            timed()
        while (first := timed(seed=count)) < 0.3 and 4 * count <= most:
            count *= 4
        seconds = first / count * size
        if program.chosen:  # the second time, the stage that needs only some axes is remembered
            run = rounds.runner()
            first, again = timed(), timed()
            distinct = len(set(zip(*(plan.grid.sample(count)[i] for i in program.chosen), strict=True)))
            total = math.prod(plan.grid.shape[i] for i in program.chosen)
            seconds = again / count * size + max(first - again, 0) / distinct * total
    return Estimate(size, plan.bytes, seconds, program.engine, str(program.machine))
