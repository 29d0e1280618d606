"""Speed and memory of every stage, and how they scale. It prints the tables of docs/reference/benchmarks.md.

python experiments/benchmark.py [--plot docs/images/scaling.png] [--largest] [--quick]
"""

import argparse
import json
import resource
import sys
from pathlib import Path
from typing import Any

import timing

STAGES: dict[str, tuple[Any, ...]] = {
    "tables, 4M cells": ("tables", 2000),
    "value backups, 4M cells": ("value_backups", 2000),
    "budget backups, 4M cells": ("budget_backups", 2000),
    "pattern extraction, 4M cells": ("pattern_extraction", 2000),
    "feedback sweeps, 4M cells": ("feedback_sweeps", 2000),
    "the paper's game, 13M states": ("game_backups", 60),
    "sampling, one start": ("sampling", 1, 10_000, 2000),
    "sampling, 324 starts": ("sampling", 324, 1000, 200),
}


def measure_stage(name: str, *arguments: int) -> dict[str, Any]:
    """The first call's time less a warm one's is the compile time. Memory is read before any baseline runs."""
    import numpy as np
    import stages

    work, unit, contestants = getattr(stages, name)(*arguments)
    first = timing.seconds(contestants["jaxsl"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    for baseline in list(contestants)[1:]:
        tolerance = 0.02 if name == "sampling" else 1e-5
        np.testing.assert_allclose(contestants[baseline](), contestants["jaxsl"](), rtol=1e-5, atol=tolerance)
    times = timing.best_of(contestants, 5)
    return {"work": work, "unit": unit, "compile": max(first - times["jaxsl"], 0), "peak": peak, "times": times}


def measure_growth(side: int) -> dict[str, float]:
    """Warm times for a grid, for ten times its cells and for ten times its steps. The first is the mean of ten."""
    import jaxsl

    short, long = (jaxsl.load_problem("two-tank", [f"goal.steps={steps}"]) for steps in (5, 50))
    contestants = {
        "base": lambda: [jaxsl.synthesize(short, cells=side).verdict for _ in range(10)],
        "cells": lambda: jaxsl.synthesize(short, cells=round(side * 10**0.5)),
        "steps": lambda: jaxsl.synthesize(long, cells=side),
    }
    times = timing.best_of(contestants, 4)
    return {name: 10 * times[name] / times["base"] for name in ("cells", "steps")}


def in_child(*task: Any) -> Any:
    finished = timing.process([sys.executable, __file__, "--child", json.dumps(task)])
    if finished.status:
        sys.exit(f"{task} failed.")
    return json.loads(finished.output)


def report_stages(quick: bool) -> None:
    print("| stage | compile (s) | warm (s) | rate | peak (MiB) | speed against baselines |\n|---|---|---|---|---|---|")
    for title, (name, *sizes) in STAGES.items():
        found = in_child("stage", name, *(max(size // 10, 1) if quick else size for size in sizes))
        warm = found["times"].pop("jaxsl")
        ratios = ", ".join(f"{seconds / warm:.3g} × {baseline}" for baseline, seconds in found["times"].items())
        rate = f"{found['work'] / warm / 1e6:,.0f} M {found['unit']}/s"
        print(
            f"| {title} | {found['compile']:.2f} | {warm:.3f} | {rate} | {found['peak']:,.0f} | {ratios} |", flush=True
        )


def report_scaling(quick: bool, largest: bool, plot: Path | None) -> None:
    sizes = [(100, 1), (316, 1)] if quick else [(100, 3), (316, 3), (1000, 3), (3163, 2)]
    print("\n| two-tank cells | warm (s) | peak (MiB) | verdict |\n|---|---|---|---|")
    points = []
    for side, rounds in sizes + [(10_000, 0)] * largest:
        with timing.synthesizer("two-tank", side) as synthesize:
            (runs,) = timing.in_turns([synthesize], rounds + 1)
        warm, peak, verdict = timing.best(runs).seconds, runs[0].mebibytes, json.loads(runs[0].output)["verdict"]
        print(f"| {side * side:,} | {warm:.2f} | {peak:,.0f} | {verdict} |", flush=True)
        points += [(side * side, warm, peak)]
    side = 100 if quick else 1000
    growth = in_child("growth", side)
    print(
        f"\nFrom {side * side:,} cells, taking turns in one process, ten times the cells cost {growth['cells']:.1f} "
        f"times the time, and ten times the steps {growth['steps']:.1f} times."
    )
    if plot:
        from matplotlib.figure import Figure

        figure, (counts, *costs) = Figure((8, 3.2), dpi=110, layout="constrained"), zip(*points, strict=True)
        for axes, cost, name in zip(figure.subplots(1, 2), costs, ("warm time (s)", "peak memory (MiB)"), strict=True):
            axes.loglog(counts, cost, "o-")
            axes.set(xlabel="cells", ylabel=name)
            axes.grid(alpha=0.3)
        figure.suptitle("two-tank, from constants to verdict")
        figure.savefig(plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plot", type=Path, help="draw cost against cells into this file")
    parser.add_argument("--largest", action="store_true", help="also 1e8 cells, which needs about 16 GiB")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        from jaxsl.numerics.precision import float64

        kind, *arguments = json.loads(options.child)
        print(json.dumps(float64({"stage": measure_stage, "growth": measure_growth}[kind])(*arguments)))
        return
    report_stages(options.quick)
    report_scaling(options.quick, options.largest, options.plot)


if __name__ == "__main__":
    main()
