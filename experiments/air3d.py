"""How much of Mitchell's window air3d serves, and how near an opponent gets: python experiments/air3d.py [CELLS]."""

import argparse
import time

import numpy as np

import jaxsl

WINDOW = np.array([[-6, -10, 0], [20, 10, 2 * np.pi]])
SUBSTEPS, PERIODS = 10, 80


def rates(states: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    x, y, bearing = states.T
    return np.column_stack([5 * np.cos(bearing) - 5 + ours * y, 5 * np.sin(bearing) - ours * x, theirs - ours])


def moved(states: np.ndarray, ours: np.ndarray, theirs: np.ndarray, h: float) -> np.ndarray:
    """One step of Runge-Kutta."""
    a = rates(states, ours, theirs)
    b = rates(states + h / 2 * a, ours, theirs)
    c = rates(states + h / 2 * b, ours, theirs)
    return states + h / 6 * (a + 2 * b + 2 * c + rates(states + h * c, ours, theirs))


def greedy(states: np.ndarray, ours: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The turn that brings the opponent nearest to us, that much time ahead."""
    turns = np.array([-1.0, 0.0, 1.0])
    ends = [moved(states, ours, np.full(len(states), turn), ahead) for turn in turns]
    return turns[np.argmin([np.hypot(end[:, 0], end[:, 1]) for end in ends], axis=0)]


def nearest_approach(controller: jaxsl.Controller, states: np.ndarray, period: float) -> float:
    """At the sampling instants, until each run is done. The opponent picks its turn anew at every substep."""
    ahead, going = np.resize([0.25, 0.5, 1.0], len(states))[:, None], np.ones(len(states), bool)
    memory, nearest = None, np.inf
    for _ in range(PERIODS):
        nearest = np.min(np.hypot(states[:, 0], states[:, 1]), where=going, initial=nearest)
        modes, memory, done = controller.step(states, memory)
        going &= ~done
        assert np.all(modes[going] >= 0)
        ours = controller.inputs[np.maximum(modes, 0), 0]
        for _ in range(SUBSTEPS):
            states = np.where(
                going[:, None], moved(states, ours, greedy(states, ours, ahead), period / SUBSTEPS), states
            )
    return float(nearest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", type=int)
    parser.add_argument("--time-limit", type=float)
    options, problem, started = parser.parse_args(), jaxsl.load_problem("air3d"), time.perf_counter()
    result = jaxsl.synthesize(problem, cells=options.cells or None, time_limit=options.time_limit)
    print(f"{result.verdict} on {result.cells} in {time.perf_counter() - started:.0f} s")
    states = np.random.default_rng(0).uniform(*WINDOW, (400_000, 3))
    served = np.isfinite(result.controller.value(states))
    # The states next to those that are not served are the hardest.
    rim = served & ~np.isfinite(result.controller.value(states * [0.97, 0.97, 1]))
    starts = np.vstack([states[served][:2000], states[rim][:8000]])
    nearest = nearest_approach(result.controller, starts, problem.period)
    print(f"serves {served.mean():.1%} of the window; in {len(starts):,} runs the opponent came within {nearest:.3f}")


if __name__ == "__main__":
    main()
