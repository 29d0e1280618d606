"""`stay` and `eventually` for a map with noise."""

import numpy as np

from jaxsl import limits
from jaxsl.abstraction.grid.tables import Job
from jaxsl.design import pace
from jaxsl.design.grids import noise_plans as guesses
from jaxsl.design.grids import proportions
from jaxsl.design.settings import Outcome, Route, Settings
from jaxsl.errors import InputError
from jaxsl.model.grid import Grid
from jaxsl.model.problem import Problem
from jaxsl.numerics.arithmetic import Interval
from jaxsl.proofs import noisy_maps
from jaxsl.proofs.findings import Finding
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.maps import MeanValue
from jaxsl.runtime.invocation import option

_CLOSE = 0.02
"""Bounds at the start that are this close are not worth a finer grid, once the claim is proved."""
_BOUNDED = (
    "Noise that depends on the state, or differs between very many modes, is only bounded, so the probabilities stay "
    "far apart on any grid. Allow more risk, or state the noise as a constant."
)


def route(problem: Problem, settings: Settings, diffusion: Dynamics) -> Route:
    survey, goal = settings.survey(problem), problem.goal
    enclosure = noisy_maps.enclosure_of(problem, diffusion)
    shape = guesses.proportions(
        survey, enclosure, proportions.shares_of(problem, problem.target or problem.safe.bounds)
    )

    def run(grid: Grid) -> Outcome:
        job = Job(problem, survey.dynamics, grid, MeanValue(), settings.placement, settings.monitor)
        plan = guesses.plan(goal, enclosure, grid)
        finding = noisy_maps.prove(problem, job, diffusion, plan)
        work, gap = guesses.work(enclosure, grid, plan, finding.details["sweeps"]), 0.0
        if problem.start is not None:
            lower, upper = finding.details["start_probability"]
            gap = upper - lower
        steady = guesses.steady_columns(enclosure).all()
        promising = bool(steady and gap > _CLOSE and work <= pace.CHEAP)
        return Outcome(finding, 1, _advice(problem, finding, enclosure, plan), promising=promising, work=work)

    def memory(size: float) -> float:
        given = settings.cells is not None and size == np.prod(settings.cells, dtype=float)
        try:
            grid = problem.grid(settings.cells if given else proportions.shaped(shape, size))
        except InputError:  # The refinement says what is wrong with such a grid.
            return 0.0
        plan = guesses.plan(goal, enclosure, grid)
        need = guesses.memory(goal, enclosure, grid, plan) * max(size / grid.size, 1)
        return need if guesses.pooled_size(plan) < limits.CELLS else np.inf

    return Route(run, memory, shape, limits.CELLS // (min(goal.steps or 0, 64) + 1))


def _advice(problem: Problem, finding: Finding, enclosure: Interval, plan: noisy_maps.Plan) -> list[str]:
    advice = [] if guesses.steady_columns(enclosure).all() else [_BOUNDED]
    if problem.goal.kind == "eventually" and finding.details["sweeps"] > plan.most_tables:
        advice.append(f"The controller keeps tables for {plan.most_tables:,} periods only, and uses no more.")
    finer = option("cells", tuple(2 * count for count in finding.controller.grid.cells))
    advice.append(f"The bounds on the probability close in on finer cells: try {finer}.")
    if (lower := finding.details.get("start_probability", [0])[0]) > 0:
        exponent = 10.0 ** (np.floor(np.log10(1 - lower)) - 1)
        if (risk := (np.floor((1 - lower) / exponent) + 1) * exponent) < 1:
            advice.append(f"This grid would do for a risk of about {risk:.2g}.")
    return advice
