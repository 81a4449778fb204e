"""jaxneuro against its peers. All sides run in this one process, interleaved, on the same cores.

Each side first runs untimed, which compiles it and checks its answer against a reference. JAX's sides use JAX's
default device, so the same command works on a GPU. It needs the `benchmarks` extra and a C compiler.
"""

import os

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # an idle peer must not spin on the next side's cores

import argparse
import importlib
import logging
import statistics
from pathlib import Path

import harness
import jax
from contest import Contest, has

WORKLOADS = ("isochronal", "waves", "hindmarsh_rose", "hodgkin_huxley", "izhikevich", "lorenz", "noise", "delays")


def report(contest: Contest) -> None:
    paces = contest.paces()
    base = paces["jaxneuro"][0]
    print(f"\n### {contest.title}: {contest.sides[0].points:,} points\n")
    print("| side | µs per point | time relative to jaxneuro | error | compile (s) | extra memory (MB) |")
    print("|---|---|---|---|---|---|")
    for name, (pace, side) in paces.items():
        method = side.name.partition(": ")[2]
        family = [other for other in contest.sides if other.name == side.name]
        compiling = max(other.first - statistics.median(other.times) for other in family)
        error = f"{contest.allowed:.0e}" if side.setting and pace != side.pace else f"{side.error:.0e}"
        cells = [f"{1e6 * pace:.3g}", f"{pace / base:.3g}", error, f"{max(compiling, 0):.1f}"]
        print(
            f"| {name}{method and f' ({method})'} | {' | '.join(cells)} | {max(s.megabytes for s in family):.0f} |",
            flush=True,
        )
    for name in {side.name.partition(":")[0] for side in contest.sides} - set(paces):
        print(f"| {name} | did not reach the error | | | | |")


def draw(contests: list[Contest], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, len(contests), figsize=(4.2 * len(contests), 4.7), squeeze=False, layout="constrained"
    )
    colours = {
        "jaxneuro": "#cc3311",
        "diffrax": "#0077bb",
        "heyoka": "#009988",
        "plain JAX": "#777777",
        "Numba": "#aa3377",
        "Brian2": "#332288",
        "JiTCDDE": "#117733",
        "jaxneuro, stopping early": "#ee7733",
        "jaxneuro, cycles ignored": "#ee7733",
    }
    for ax, contest in zip(axes[0], contests, strict=True):
        names = list(dict.fromkeys(side.name for side in contest.sides if side.setting))
        for name in names:
            sides, peer = [s for s in contest.sides if s.name == name and s.error < 1], name.partition(":")[0]
            marker = "os^"[[other for other in names if other.partition(":")[0] == peer].index(name)]
            ax.loglog(
                [s.error for s in sides],
                [1e6 * s.pace for s in sides],
                f"{marker}-",
                color=colours[peer],
                label=name,
                markersize=4,
            )
        ax.axvline(contest.allowed, color="0.6", linewidth=0.7, zorder=0)
        ax.set(
            title=contest.title.partition(" to ")[0],
            xlabel=f"error, {100 * contest.quantile:.0f}th percentile",
            ylabel="µs per point",
        )
        ax.legend(
            frameon=False, fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.17), columnspacing=0.8
        )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of points; a GPU needs about 100")
    parser.add_argument("--plot", type=Path, default=Path("work-precision.png"))
    parser.add_argument("--avx2", action="store_true", help="compile for AVX2 on a processor that has AVX-512")
    args, swept = parser.parse_args(), []
    if args.avx2:
        harness.hold_to_avx2()
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("jaxneuro").setLevel(logging.ERROR)  # the coarsest settings fail at some points
    print(
        harness.machine("numba", *filter(has, ("diffrax", "heyoka", "pynamicalsys", "brian2", "jitcdde"))),
        jax.devices(),
    )
    for workload in args.workloads or WORKLOADS:
        for contest in importlib.import_module(f"workloads.{workload}").contests(args.scale):
            contest.run(args.rounds)
            report(contest)
            swept += [contest] * bool(contest.sides[0].setting)
    if swept:
        draw(swept, args.plot)
