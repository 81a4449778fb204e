"""Compares jaxneuro with the real `xppaut` on every .ode file in a folder, over a short run.

The error is the largest difference in a state, over that state's range. Both first run as the file says. Where that
differs by more than 1e-3, both run again with steps 64 or 4096 times shorter or tolerances of 1e-10:
XPPAUT steps over jumps and interpolates events, so part of a difference may be its own error.

With `--scan cell.ode iapp=0:10:12`, given once for each file, it instead compares the regimes, periods and rates of
scans that have no options with those of long runs.
"""

import argparse
import logging
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from xppaut_regimes import compare_regimes

import jaxneuro as jn
from jaxneuro.core.text import read_text

ALLOWED, STEPS = 1e-3, 2000


def xppaut(text: str, options: str, values: Sequence[str] = ()) -> np.ndarray | None:
    """The rows of t and the states. XPPAUT exits with 0 whatever happens, so only its output tells."""
    unwanted = r"^\s*(?:(?:set|only)\s|%\w+'=)(?:.*\\\s*\n)*.*|bell=off,?"  # these rename its output, or stop it
    text = re.sub(r"=[ \t]+", "=", text)  # XPPAUT 6 reads "a= 1" as 0
    for value in values:
        declared = rf"(?im)^([ \t]*[pn][a-z]*[ \t](?:.*[ \t,])?){re.escape(value.partition('=')[0])}=[^\s,]+"
        text, count = re.subn(declared, lambda found, value=value: found[1] + value, text)
        assert count, f"{value} sets no parameter"
    lines = re.sub(unwanted, "", text, flags=re.IGNORECASE | re.MULTILINE).split("\n")
    end = next((i for i, line in enumerate(lines) if re.fullmatch(r"\s*d(one)?\s*", line, re.IGNORECASE)), len(lines))
    common = "@ bound=1e30,maxstor=1000000,trans=0,range=0,output=out.dat"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.ode").write_text("\n".join([*lines[:end], "", common, f"@ {options}", "done", ""]))
        subprocess.run(["xppaut", "a.ode", "-silent"], cwd=folder, capture_output=True, timeout=900, check=False)
        output = Path(folder, "out.dat")
        return np.loadtxt(output, ndmin=2) if output.exists() and output.stat().st_size else None


def error(model: Any, text: str, finer: int) -> float:
    meaning, solving = model.meaning, {}
    given = [float(value) for name, value, *_ in meaning.source.options if name == "dt"]
    dt = 1 if isinstance(model, jn.Map) else [0.05, *given][-1]
    steps = min(30 if isinstance(model, jn.Map) else STEPS, int(model.defaults.duration / dt))
    options = f"total={steps * dt!r},dt={dt!r},nout=1"
    if finer and isinstance(model, jn.Flow) and model.defaults.dt:
        options, solving = f"total={steps * dt!r},dt={dt / finer!r},nout={finer}", {"dt": dt / finer}
    elif finer and isinstance(model, jn.Flow):
        options, solving = f"{options},meth=cvode,tol=1e-10,atol=1e-12", {"rtol": 1e-10}
    theirs = xppaut(text, options)
    if theirs is None:
        return np.nan

    def run(model: Any) -> np.ndarray:
        orbit = jn.simulate(model, duration=steps * dt, every=dt, **solving)
        return np.column_stack([orbit[name].values for name in meaning.states])[: min(steps, len(theirs))]

    # The run ends early where it blows up, or where chaos has made a change in the tenth digit visible.
    ours, nudged = run(model), run(model.replace(initial=[x * (1 + 1e-10) for x in model.initial]))
    theirs = theirs[: len(ours), 1 : 1 + len(meaning.states)]
    size = 1 + abs(theirs[:20]).max(axis=0)
    lost = ((abs(ours - nudged) > 1e-6 * size) & (not meaning.rules) | (abs(theirs) > 1e4 * size)).any(axis=1)
    rows = lost.argmax() if lost.any() else len(ours)
    if rows < min(steps, 50):
        return np.nan
    ours, theirs = ours[:rows], theirs[:rows]
    turns = np.array([model.angles.get(name, 1e300) for name in meaning.states])
    ours = ours + turns * np.round((theirs - ours) / turns)  # in batch mode, XPPAUT does not fold its output
    scale = np.ptp(theirs, axis=0) + 1e-3 * abs(theirs).max(axis=0) + 1e-30  # its output has only seven digits
    # A row that falls on an event may show either side of the jump.
    jumps = np.pad(abs(np.diff(theirs, axis=0)) > 0.3 * scale, ((1, 1), (0, 0))) & bool(meaning.rules)
    return float(np.where(jumps[1:] | jumps[:-1], 0, np.nan_to_num(abs(ours - theirs) / scale, nan=np.inf)).max())


def compare(path: Path) -> tuple[bool, str]:
    try:
        model = jn.load(path)
    except jn.InputError as refusal:
        return True, f"refused: {str(refusal).removeprefix(f'{path}, ')}"
    began = time.perf_counter()
    short = jn.Observe(
        jn.Lyapunov(), transient=0, duration=16 if isinstance(model, jn.Map) else model.defaults.duration / 1000
    )
    status = jn.Status(int(jn.scan(model, short, {}, engine="fused").status))
    seconds, first = time.perf_counter() - began, error(model, read_text(path), 0)
    words = f"fused in {seconds:.0f} s ({status.words}), error {first:.1e}"
    for finer in (64, 4096):
        if not first <= ALLOWED:
            words += f", refined {(first := error(model, read_text(path), finer)):.1e}"
    return first <= ALLOWED and not status, words


def compare_scans(folder: Path, scans: list[list[str]]) -> bool:
    print("| file | scan | regimes | right | undecided | wrong | no reference | seconds |\n" + "|---" * 8 + "|")
    wrong = []
    for name, *words in scans:
        row = compare_regimes(folder / name, words, xppaut)
        kinds = ", ".join(f"{count} {kind}" for kind, count in row.kinds.items())
        cells = (name, row.axis, kinds, row.right, row.undecided, len(row.wrong), row.unchecked, f"{row.seconds:.0f}")
        print(f"| {' | '.join(map(str, cells))} |", *(f"\n    {line}" for line in row.wrong), flush=True)
        wrong += row.wrong
    return not wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="*", help="a pattern for the files' names")
    parser.add_argument("--scan", nargs="+", action="append", metavar="FILE NAME=FROM:TO:COUNT")
    args, failures = parser.parse_args(), 0
    logging.basicConfig(format="    %(message)s", stream=sys.stdout)
    if args.scan:
        sys.exit(not compare_scans(args.folder, args.scan))
    for path in sorted(args.folder.glob(f"{args.only}.ode")):
        good, words = compare(path)
        failures += not good
        print(f"{'ok  ' if good else 'FAIL'} {path.name}: {words}", flush=True)
    sys.exit(bool(failures))
