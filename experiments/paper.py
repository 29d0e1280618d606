"""Every example and figure of Le Coënt and Fribourg's paper, with what we see beside what it reports.

python experiments/paper.py [--out out/paper] [--quick]
"""

import argparse
import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxsl
from jaxsl.app.simulation.chase import limit_cycles

CHASE_START = np.array([1.7, 1.7, 1.5, 1.0])


def two_tanks(out: Path) -> None:
    """Example 1 and Figure 1. The figure's other start, (2.5, 2.5), is outside the safe set."""
    stated: Any = jaxsl.load_problem("two-tank", ["period=0.1"])
    coarse, truth = jaxsl.synthesize(stated, method="paper", cells=10, substeps=1), jaxsl.synthesize(stated)
    print(f"Example 1. Paper: stable at τ = 0.1 on 10×10 cells. Here: {coarse.proved.sum()} cells pass Theorem 1.")
    print(f"  The claim is {truth.verdict}, from {truth.witness}.")
    jaxsl.plot(truth, out / "two-tank-refuted.png")
    result = jaxsl.synthesize(jaxsl.load_problem("two-tank"))
    print(f"  At τ = 0.2 it is {result.verdict}.")
    jaxsl.plot(jaxsl.simulate(result.controller, starts=[[2.5, 1.5], [-1.5, 1.5]]), out / "figure-1.png")


def noisy_oscillator(out: Path, quick: bool) -> None:
    """Example 2 and Figure 2. 18 cells per axis are the fewest with ε ≤ 0.57."""
    sizes = {"substeps": 100, "samples": 16} if quick else {"substeps": 5000, "samples": 10_000}
    generator, count = np.random.default_rng(0), 30 if quick else 200
    angles, radii = generator.uniform(0, 2 * np.pi, count), 7 * np.sqrt(generator.uniform(size=count))
    starts = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    figure = Figure((10, 5.2), dpi=110, layout="constrained")
    print("Example 2. Paper: 11.8 s for k = 1 and 47.4 s for k = 3.")
    for axes, steps in zip(figure.subplots(1, 2), (1, 3), strict=True):
        problem, started = jaxsl.load_problem("noisy-oscillator", [f"goal.steps={steps}"]), time.perf_counter()
        controller = jaxsl.synthesize(problem, method="paper", cells=18, **sizes).controller
        seconds = time.perf_counter() - started
        # The paper applies PROC_k whether or not its check passes, and lets paths leave the ball between samples.
        policy = dataclasses.replace(controller.policy, patterns=controller.paper_patterns)
        unchecked = dataclasses.replace(controller, policy=policy, verdict="unknown")
        free = dataclasses.replace(problem, safe=jaxsl.Ball([0, 0], 1e3), target=jaxsl.Ball([0, 0], 1e3))
        parts = np.array_split(starts, -(-count // 30))  # A simulation keeps the paths of its first few runs only.
        batches = [jaxsl.simulate(unchecked, free, starts=part, periods=6) for part in parts]
        ends = np.concatenate([runs.states[~runs.unserved] for runs in batches])
        after_one, after_all = (np.linalg.norm(ends[:, period], axis=1).mean() for period in (steps, 6))
        print(
            f"  k = {steps}: {seconds:.0f} s; {len(ends)} of {count} starts have patterns throughout; mean distance "
            f"{after_one:.2f} after one pattern and {after_all:.2f} after 6 periods."
        )
        for path in (path for runs in batches for path in runs.paths[~runs.unserved]):
            axes.plot(*path[: 16 * steps + 1].T, color="black", linewidth=0.4, marker=".", markevery=[-1], markersize=3)
        axes.add_patch(Circle((0, 0), 7, fill=False, color="#0072b2"))
        axes.plot(0, 0, "o", color="#d55e00")
        axes.set(title=f"one pattern of length {steps}", xlabel="x1", ylabel="x2", aspect="equal")
    figure.savefig(out / "figure-2.png")


def tag_chase(out: Path) -> None:
    """Example 4 and Figures 3 and 4. The paper does not say how it applies PROC_k, so three readings are played."""
    game: Any = jaxsl.load_problem("tag-chase")
    started = time.perf_counter()
    result = jaxsl.synthesize(game, method="paper", cells=10)
    seconds, controller = time.perf_counter() - started, result.controller
    print("Example 4. Paper: capture after 66 steps, a cycle of 16 from step 68, 534 s, and Theorem 2 holds.")
    print(f"  Here: {seconds:.1f} s with compilation, and {result.details['theorem_cells']} cells pass Theorem 2.")
    play = jaxsl.simulate(controller, starts=CHASE_START)
    last = np.sum(play.modes[0] >= 0) + play.unserved[0]
    print(f"  Played from the table in continuous time: a player leaves its set in step {last}.")
    describe("on the cells' centres", game, chase(game, controller.grid, snap=True))
    states = chase(game, controller.grid, snap=False)
    describe("from the true states", game, states)
    first = limit_cycles(states[None], np.array([len(states)]), np.full(4, 1e-7))[0, 0]
    for number, title, part in ((3, "the play", states), (4, "its limit cycle", states[first:])):
        figure = Figure((4.6, 4.6), dpi=110, layout="constrained")
        axes = figure.add_subplot(title=title, xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
        for track, role in zip(game.split(part), ("pursuer", "evader"), strict=True):
            axes.plot(*track.T, ".-", linewidth=0.8, label=role)
        axes.legend()
        figure.savefig(out / f"figure-{number}.png")
    guaranteed = jaxsl.synthesize(game).controller
    print(f"  The default method promises capture from this start within {guaranteed.value(CHASE_START):.0f} steps.")
    jaxsl.plot(jaxsl.simulate(guaranteed, starts=[1.7, 1.7, -1.5, -1.0]), out / "tag-chase.gif")


def chase(game: Any, grid: Any, *, snap: bool) -> np.ndarray:
    """200 steps of PROC_1, judged from where the players are. With `snap` they move from centre to centre."""

    def represented(states: np.ndarray) -> np.ndarray:
        return grid.centers(np.maximum(grid.locate(states), 0))

    headings = game.pursuer.system.inputs[:, 0]
    moves = game.period * np.column_stack([np.sin(headings), np.cos(headings)])
    pairs = np.concatenate(np.broadcast_arrays(2 * moves[None], moves[:, None]), axis=-1)
    states = [represented(CHASE_START) if snap else CHASE_START]
    for _ in range(200):
        images = states[-1] + pairs
        value = np.where(grid.locate(images) >= 0, game.distance(represented(images)).round(9), np.inf)
        flight = np.where(np.isfinite(value.min(1)), value.min(1), -1).argmax()
        image = images[flight, value[flight].argmin()]
        states.append(represented(image) if snap else image)
    return np.array(states)


def describe(name: str, game: Any, states: np.ndarray) -> None:
    caught = np.flatnonzero(game.distance(states) <= game.goal.radius)
    start, length = limit_cycles(states[None], np.array([len(states)]), np.full(4, 1e-7))[0]
    capture = f"capture at step {caught[0]}" if caught.size else "no capture"
    cycle = f"a cycle of {length} from step {start}" if length > 0 else "no cycle"
    print(f"  Played {name}: {capture}, {cycle}.")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="where the figures go")
    parser.add_argument("--quick", action="store_true", help="few samples, substeps and runs in Example 2")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    two_tanks(options.out)
    noisy_oscillator(options.out, options.quick)
    tag_chase(options.out)


if __name__ == "__main__":
    main()
