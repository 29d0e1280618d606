"""The examples with noise: their verdicts and bounds, beside Monte Carlo runs from 100 states.

python experiments/noise.py [NAME ...] [--runs 1000] [--time-limit 60]
"""

import argparse
import resource
import time

import numpy as np
from scipy.stats import binom

import jaxsl

NAMES = ("thermostat", "delivery", "three-rooms")
STATES = 100
SIGNIFICANCE = 1e-5


def outside_bounds(result: jaxsl.Result, runs: int) -> tuple[int, list[float]]:
    """How many states have implausibly few or many successes; and the means of the lower bound, the runs, the upper."""
    controller, box = result.controller, result.problem.domain.safe.bounds
    states = np.random.default_rng(0).uniform(box.low, box.high, (STATES, box.dimension))
    simulation = jaxsl.simulate(controller, starts=states.repeat(runs, axis=0))
    won = np.sum(~(simulation.violated | simulation.unserved).reshape(STATES, runs), axis=1)
    lower, upper = controller.probability(states), controller.probability(states, upper=True)
    outside = (binom.cdf(won, runs, lower) < SIGNIFICANCE) | (binom.sf(won - 1, runs, upper) < SIGNIFICANCE)
    return int(outside.sum()), [float(share.mean()) for share in (lower, won / runs, upper)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--runs", type=int, default=1000, help="from each state, for the maps")
    parser.add_argument("--time-limit", type=float)
    options = parser.parse_args(arguments)
    for name in options.names:
        problem, started = jaxsl.load_problem(name), time.process_time()
        result = jaxsl.synthesize(problem, time_limit=options.time_limit)
        seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{name}: {result.verdict} on {list(result.cells)} cells, {seconds:.0f} s of CPU, {peak:.2f} GiB so far")
        print(f"  {result.details}")
        if result.controller.risks is not None:
            outside, means = outside_bounds(result, options.runs)
            print(f"  lower bound, runs, upper bound: {np.round(means, 4)}; {outside} of {STATES} states outside")


if __name__ == "__main__":
    main()
