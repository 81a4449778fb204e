"""What a scan would take."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..analyses.analysis import AnalysisLike
from ..core.aliases import PyTree
from ..core.precision import using
from ..engines import Machine
from .chunks import seconds_for
from .grid import Axes
from .limits import in_words
from .placement import place
from .plan import Plan
from .trials import Noise

#: The sample grows by this factor until it takes so many seconds, beside which the cost of starting a run is small.
_GROWTH, _SAMPLE_SECONDS = 4, 0.3
#: Each unit of time with its seconds. The largest of which there are at least two is used.
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}


@dataclass(frozen=True)
class Estimate:
    points: int
    #: The size of the result, before compression.
    bytes: int
    seconds: float
    engine: str
    device: str

    def __str__(self) -> str:
        unit, length = next(((unit, length) for unit, length in _UNITS.items() if self.seconds >= 2 * length), ("s", 1))
        return (
            f"{self.points:,} point{'s' * (self.points > 1)}, up to {in_words(self.bytes)}, about "
            f"{float(f'{self.seconds / length:.2g}'):,g} {unit} on the {self.engine} engine, on {self.device}"
        )


def estimate(
    model: PyTree,
    analysis: AnalysisLike,
    over: Axes,
    *,
    derivatives: Sequence[str] = (),
    engine: str = "auto",
    precision: int = 64,
    chunk: int | None = None,
    carry: str | None = None,
    trials: int | None = None,
    seed: int | None = None,
    common_noise: bool = False,
    average: bool = False,
) -> Estimate:
    """The `points`, `bytes` and `seconds` of the same `scan` on this machine. Nothing is written.

    The scan is compiled, and a random sample of it is timed for about a second. A few very slow points may be missed.
    """
    with using(precision):
        plan = Plan(
            model,
            analysis,
            over,
            derivatives,
            engine,
            chunk,
            Machine.local(),
            carry,
            Noise(trials, seed, common_noise, average),
        )
        program, size = place(plan).program, plan.lines.size
        rounds, most = plan.rounds(program), min(size, plan.most_points(program.engine, program.machine))
        rounds.prepare(to_time=True)
        run, count = rounds.runner(), min(program.batch, size)

        def timed(seed: int = 0) -> float:
            return seconds_for(run, plan.lines.sample(count, seed), count)

        if program.engine == "xla":  # a device's first run also allocates, and loads its code
            timed()
        while (first := timed(seed=count)) < _SAMPLE_SECONDS and _GROWTH * count <= most:
            count *= _GROWTH
        seconds = first / count * size
        if program.chosen:  # the second time, the stage that needs only some axes is remembered
            run = rounds.runner()
            first, again = timed(), timed()
            distinct = len(set(zip(*(plan.lines.sample(count)[i] for i in program.chosen), strict=True)))
            total = plan.lines.distinct(program.chosen)
            seconds = again / count * size + max(first - again, 0) / distinct * total
    return Estimate(plan.grid.size, plan.bytes, seconds, program.engine, str(program.machine))
