"""What continuation returns. `plot` draws each of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.errors import unknown

#: The kinds of point of codimension two, and their names in a sentence.
POINT_NAMES = {
    "bogdanov-takens": "Bogdanov–Takens",
    "cusp": "cusp",
    "bautin": "Bautin",
    "zero-hopf": "zero-Hopf",
    "saddle-node loop": "saddle-node loop",
}
#: What a Hopf point is called, by the sign of its first Lyapunov coefficient.
_SIDES = {-1: "supercritical", 0: "degenerate", 1: "subcritical"}
#: A value for each variable, which is a number or an array according to the model.
State = dict[str, Any]


@dataclass(frozen=True)
class SpecialPoint:
    """A located bifurcation."""

    #: "fold", "hopf", "doubling", "torus", "superstable", "branch point", "border", "homoclinic" or "snic".
    kind: str
    #: "equilibrium" or "cycle". The fixed points of a map are cycles of period 1.
    on: str
    #: The parameter's value.
    value: float
    #: The equilibrium, or a point of the cycle. For a homoclinic orbit or a SNIC, this and the eigenvalues are those of
    #: its equilibrium, and the period is infinite.
    state: State
    #: The watched variable: its value, its least and greatest, or its value at each step of a map.
    values: np.ndarray
    period: float
    #: The eigenvalues, or the non-trivial multipliers.
    eigenvalues: np.ndarray
    #: At a Hopf point: ω, and the first Lyapunov coefficient, which is negative if it is supercritical, zero if
    #: it is degenerate, and NaN if it has none, as where several pairs cross.
    frequency: float | None = None
    lyapunov_coefficient: float | None = None
    #: How many real eigenvalues or multipliers, or complex pairs of them, cross together.
    multiplicity: int = 1

    def __str__(self) -> str:
        name = f"{self.kind} of cycles" if self.kind == "fold" and self.on == "cycle" else self.kind
        name += f" of multiplicity {self.multiplicity}" * (self.multiplicity > 1)
        if self.lyapunov_coefficient is not None:
            if np.isnan(self.lyapunov_coefficient):
                return f"{self.value:.10g}  {name}: ω = {self.frequency:.7g}"
            side = _SIDES[int(np.sign(self.lyapunov_coefficient))]
            return f"{self.value:.10g}  {name}, {side}: ω = {self.frequency:.7g}, ℓ₁ = {self.lyapunov_coefficient:.5g}"
        return f"{self.value:.10g}  {name}" + (f", period {self.period:.7g}" if np.isfinite(self.period) else "")


@dataclass(frozen=True)
class Branch:
    """A family of equilibria or cycles. Each array runs along it."""

    on: str
    parameter: np.ndarray
    #: As in `SpecialPoint`, with a row for each point.
    values: np.ndarray
    state: dict[str, np.ndarray]
    period: np.ndarray
    eigenvalues: np.ndarray
    stable: np.ndarray
    points: list[SpecialPoint]
    #: Why it stops, at its first and its last point.
    ends: tuple[str, str]


@dataclass(frozen=True)
class Diagram:
    """The result of `branch`."""

    parameter: str
    variable: str
    branches: list[Branch]
    span: tuple[float, float]
    #: The length of a full turn, if the variable is an angle.
    turn: float | None
    #: What was left out, such as branches that should exist and could not be started.
    notes: list[str] = field(repr=False)
    labels: dict[str, str] = field(repr=False)

    def points(self, kind: str | None = None, on: str | None = None) -> list[SpecialPoint]:
        """The special points, by the parameter's value."""
        found = [p for b in self.branches for p in b.points if kind in (None, p.kind) and on in (None, p.on)]
        return sorted(found, key=lambda point: point.value)

    def __str__(self) -> str:
        lines = []
        for branch in self.branches:
            period = f" of period {branch.period[0]:g}" if np.ptp(branch.period) == 0 else ""
            lines.append("equilibria" if branch.on == "equilibrium" else f"cycles{period}")
            lines.append(f"  from {self.parameter} = {branch.parameter[0]:.7g}: {branch.ends[0]}")
            lines += [f"    {self.parameter} = {point}" for point in branch.points]
            lines.append(f"  to {self.parameter} = {branch.parameter[-1]:.7g}: {branch.ends[1]}")
        return "\n".join([*lines, *self.notes]) or "no equilibrium or cycle was found"


@dataclass(frozen=True)
class CurvePoint:
    """A located point of codimension two."""

    #: "bogdanov-takens", "cusp", "bautin", "zero-hopf" or "saddle-node loop".
    kind: str
    #: "equilibrium", or "cycle" for a cusp of folds of cycles.
    on: str
    #: Each parameter's value.
    values: dict[str, float]
    #: The equilibrium or a point of the cycle, and its eigenvalues or non-trivial multipliers.
    state: State
    eigenvalues: np.ndarray

    def __str__(self) -> str:
        place = ", ".join(f"{name} = {value:.10g}" for name, value in self.values.items())
        return f"{place}  {POINT_NAMES[self.kind]}{' of cycles' * (self.on == 'cycle')}"


@dataclass(frozen=True)
class Curve:
    """A bifurcation, followed in two parameters."""

    kind: str
    on: str
    #: The orbit's period in steps or periods of the drive. None for an autonomous flow.
    period: int | None
    #: Each parameter's values along it.
    values: dict[str, np.ndarray]
    ends: tuple[str, str]
    #: Its points of codimension two, by their index in `values`.
    marks: dict[int, CurvePoint] = field(default_factory=dict)
    #: Along a Hopf curve, the first Lyapunov coefficient. It is NaN at a Bogdanov–Takens or zero-Hopf point.
    lyapunov_coefficient: np.ndarray | None = None

    @property
    def subcritical(self) -> np.ndarray | None:
        """Along a Hopf curve, where the cycle is born unstable. A point at which that changes is on neither side."""
        return None if self.lyapunov_coefficient is None else self.lyapunov_coefficient > 0

    def criticality(self) -> list[str]:
        """For each side of the polygon of a Hopf curve: "subcritical", "supercritical" or "degenerate"."""
        signs = np.sign(np.nan_to_num(() if self.lyapunov_coefficient is None else self.lyapunov_coefficient))
        return [_SIDES[int(np.sign(a + b))] for a, b in pairwise(signs)]

    def crossings(self, parameter: str, value: float) -> np.ndarray:
        """The other parameter wherever this one has the value, by linear interpolation."""
        [other] = (values for name, values in self.values.items() if name != parameter)
        gap = self.values[parameter] - value
        at = np.flatnonzero((gap[:-1] < 0) != (gap[1:] < 0))
        return other[at] + (other[at + 1] - other[at]) * gap[at] / (gap[at] - gap[at + 1])


@dataclass(frozen=True)
class Curves:
    """The result of `curves`. Iterate over it for each `Curve`."""

    curves: list[Curve]
    spans: dict[str, tuple[float, float]]
    labels: dict[str, str] = field(repr=False)
    #: What was left out, such as bifurcations that were located but whose curves cannot be traced.
    notes: list[str] = field(default_factory=list, repr=False)

    def __iter__(self) -> Iterator[Curve]:
        return iter(self.curves)

    def __len__(self) -> int:
        return len(self.curves)

    def points(self, kind: str | None = None, on: str | None = None) -> list[CurvePoint]:
        """The points of codimension two, each once, by the parameters' values."""
        if kind not in (None, *POINT_NAMES):
            raise unknown("kind of point", kind, POINT_NAMES)
        found = {id(point): point for curve in self.curves for point in curve.marks.values()}.values()
        chosen = (point for point in found if kind in (None, point.kind) and on in (None, point.on))
        return sorted(chosen, key=lambda point: list(point.values.values()))

    def __str__(self) -> str:
        lines = []
        for curve in self.curves:
            orbits = f" of {'equilibria' if curve.on == 'equilibrium' else 'cycles'}"
            lines.append({"homoclinic": "homoclinic orbits", "snic": "snic"}.get(curve.kind, curve.kind + orbits))
            lines[-1] += f" of period {curve.period}" if curve.period else ""
            first, last = (", ".join(f"{n} = {v[end]:.6g}" for n, v in curve.values.items()) for end in (0, -1))
            lines.append(f"  from {first}: {curve.ends[0]}")
            sides = curve.criticality()
            for i in sorted({0, *curve.marks}):
                lines += [f"    {curve.marks[i]}"] if i in curve.marks else []
                lines += [f"      {side}" for side in sides[i : i + 1]]
            lines.append(f"  to {last}: {curve.ends[1]}")
        return "\n".join([*(lines or ["no curve was found"]), *self.notes])
