"""The @ options that bear on the answer."""

import difflib
import math
import re
from typing import NamedTuple

from ...dynamics.systems.system import Defaults
from .expressions import NUMBER
from .problems import Problem
from .statements import Source

#: XPPAUT knows an option by its first letters. The longer come first.
_NAMES = ("dtmax", "dtmin", "dt", "total", "trans", "t0", "atol", "tol", "meth", "fold", "tor_per", "delay")
#: XPPAUT's options for its windows, its storage and AUTO, which do not bear on the equations.
_OTHERS = """
    auto axes back band bell big bound but color dfdraw dfgrid dll_ ds dwcolor eps forecolor grads height hist
    jac_eps logfile lt maxstor mwcolor ncdraw ncol newt_ njmp nmax nmesh norm nout nplot npr ntst output parm phi
    plotfmt poi postprocess ps_ quiet range runnow s1 s2 s3 sec seed shi slo small smc spc spec stoch theta tutorial
    uec umc upc vmaxpts width xhi xlo xmax xmin xnc xp yhi ylo ymax ymin ync yp zmax zmin zp
"""
_WITHOUT_EFFECT = tuple(_OTHERS.split())
#: The solver for each of XPPAUT's methods, and whether its step is fixed.
_METHODS = {
    "discrete": ("", True),
    "euler": ("euler", True),
    "modeuler": ("heun", True),
    "rungekutta": ("rk4", True),
    "adams": ("rk4", True),
    "qualrk": ("tsit5", False),
    "5dp": ("tsit5", False),
    "83dp": ("dop853", False),
    "ymp": ("tsit5", False),
    "volterra": ("tsit5", False),
    **dict.fromkeys(("gear", "backeul", "stiff", "cvode", "2rb"), ("rodas4", False)),
}
#: Names that say one method plainly, and whose first letter gives XPPAUT another.
_MEANT = {"dop": "5dp", "dor": "5dp", "dp": "5dp", "ros": "2rb", "rb": "2rb", "sym": "ymp"}
#: The range of the relative tolerance. A looser one would hide cycles, and a tighter one is too near rounding error.
_TIGHTEST, _LOOSEST = 1e-13, 1e-6
#: The absolute tolerance is at most this share of the relative one, so that small gating variables keep their digits.
_ATOL_SHARE = 1e-3
#: XPPAUT's own `total` and `dt`, for a file that gives none.
_XPPAUT_TOTAL, _XPPAUT_DT = 20, 0.05
#: The times of an autonomous flow that gives none. In milliseconds they hold many spikes, where XPPAUT's 20 would not.
_FLOW_TIMES = Defaults(500, 1000)


class Options(NamedTuple):
    discrete: bool
    start: float
    defaults: Defaults
    angles: dict[str, float]
    #: As XPPAUT has them, for the meaning of noise.
    method: str
    dt: float
    #: The longest that XPPAUT is told to allow. It limits nothing here.
    longest_delay: float


def read_seed(source: Source) -> int:
    seeds = [re.match(r"[-+]?([0-9]{1,18})", value) for name, value, *_ in source.options if name.startswith("seed")]
    return int(seeds[-1][1]) if seeds and seeds[-1] else 0


def read_options(source: Source, timed: bool) -> Options:
    numbers, method = dict[str, float](), "rungekutta"
    folded: list[str] = []
    for name, value, line, dropped in source.options:
        key = next((known for known in _NAMES if name.startswith(known)), None)
        if key is None and not name.startswith(_WITHOUT_EFFECT):
            near = difflib.get_close_matches(name, [*_NAMES, "method", "tolerance", "transient"], n=1)
            hint = f"; did you mean {near[0]}?" if near else ""
            source.notes.add(line, f"the option {name[:20]} is unknown, and is ignored, as in XPPAUT{hint}")
        if key in (None, "dtmin", "dtmax") or (key == "delay" and not re.match(NUMBER, value)):
            continue
        if dropped and key != "delay":
            source.notes.add(line, f"the option {name} is used, but because of its spaces XPPAUT overlooks it")
        if key == "fold":
            if source.kinds.get(value) != "state":
                raise Problem(line, f"fold needs the name of a state, not {value[:20]!r}")
            folded.append(value)
            continue
        if key == "meth":
            method = _method(source, value, line)
            continue
        if not (lead := re.match(rf"[-+]?{NUMBER}", value)) or not math.isfinite(number := float(lead[0])):
            raise Problem(line, f"the option {name} must be a number, not {value[:20]!r}")
        if lead[0] != value:
            source.notes.add(line, f"{name}={value[:20]} is taken as {lead[0]}, as in XPPAUT")
        if key in ("dt", "total", "tol", "atol", "tor_per") and number <= 0:
            raise Problem(line, f"the option {name} must be above 0; running backwards is not supported")
        numbers[key] = 0.0 if dropped and key == "delay" else number
    start, discrete = numbers.get("t0", 0.0), source.discrete or method == "discrete"
    defaults = _defaults(numbers, "discrete" if discrete else method, start, timed)
    angles = dict.fromkeys(folded, numbers.get("tor_per", 2 * math.pi))
    dt = 1.0 if discrete else numbers.get("dt", _XPPAUT_DT)
    return Options(discrete, start, defaults, angles, method, dt, numbers.get("delay", 0.0))


def _defaults(numbers: dict[str, float], method: str, start: float, timed: bool) -> Defaults:
    """The file's own run. If it is `timed`, its equations or events use t."""
    total, skipped = numbers.get("total"), max(numbers.get("trans", start) - start, 0)
    usual = Defaults() if method == "discrete" else _FLOW_TIMES
    if timed:  # a protocol is measured over the stretch for which it was written
        total = total or _XPPAUT_TOTAL
        transient, duration = (skipped, total - skipped) if skipped < total else (0, total)
    else:
        transient, duration = skipped or total or usual.transient, total or usual.duration
    if method == "discrete":
        return Defaults(math.ceil(transient), math.ceil(duration))
    solver, fixed = _METHODS[method]
    if fixed:
        return Defaults(transient, duration, solver, dt=numbers.get("dt", _XPPAUT_DT), foreign=True)
    rtol = min(max(numbers.get("tol", _LOOSEST), _TIGHTEST), _LOOSEST)
    atol = min(numbers.get("atol", 1), _ATOL_SHARE * rtol)
    return Defaults(transient, duration, solver, rtol=rtol, atol=atol, foreign=True)


def _method(source: Source, value: str, line: int) -> str:
    first = next((known for known in _METHODS if known[0] == value[:1]), None)
    meant = next((method for start, method in _MEANT.items() if value.startswith(start)), first)
    if meant is None:
        raise Problem(line, f"unknown method {value[:20]!r}; choose from {', '.join(_METHODS)}")
    if meant != first:
        source.notes.add(line, f"the method {value} is read as {meant}, but XPPAUT goes by its first letter: {first}")
    return meant
