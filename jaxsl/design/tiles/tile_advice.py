"""What the undecided tiles have in common, and what would help."""

import numpy as np

from jaxsl.abstraction.tiles.flowpipe import Propagator
from jaxsl.design.survey import Survey
from jaxsl.model.tiling import Tiling
from jaxsl.numerics.arithmetic import Interval, magnitude
from jaxsl.proofs import verdict
from jaxsl.proofs.findings import Finding

_SAMPLES = 64


def for_tiles(survey: Survey, propagator: Propagator, finding: Finding) -> list[str]:
    setting, tiling = propagator.setting, finding.controller.partition
    if not isinstance(tiling, Tiling):  # Time ran out before anything was proved.
        return []
    problem = setting.problem
    undecided = ~finding.controller.served & ~finding.impossible
    parts = verdict.parts_of(tiling)
    undecided &= (verdict.needed(problem, parts) if problem.served_sets else parts.first) | finding.later
    tiles = np.flatnonzero(undecided)
    if not tiles.size:
        return []
    low, high = tiling.corners(tiles[np.argsort(tiling.shares[tiles])[:: -(-len(tiles) // _SAMPLES)]])
    boxes, advice = Interval(low.T, high.T), []
    if problem.served_sets and not setting.safe(setting.blurred(boxes)).any():
        advice.append(
            "The start set touches the unsafe states, or comes within the measurement error of them, so no tile "
            "there is certainly safe. Shrink the start set a little."
        )
    modes = np.arange(len(low)) * problem.system.modes // len(low)
    smooth = np.isfinite(magnitude(propagator.faces.families.enclose("jacobian", boxes, modes))).all(0)
    followed = np.isfinite(propagator.advance(propagator.start(boxes), modes, 1).box.lo).all(0)
    if not smooth.all() and not problem.discrete and not survey.dynamics.jumps.any():
        advice.append(
            f"The dynamics have no bounded slope on {np.mean(~smooth):.0%} of the undecided tiles, and no path through "
            "such a place is proved. Keep the safe set away from it."
        )
    elif followed.mean() < 0.5 and survey.stiffness > 64 and not problem.discrete:
        advice.append(
            f"The flow could not be followed for one period from {np.mean(~followed):.0%} of the undecided tiles: it "
            f"is stiff, with rates of up to {survey.stiffness:.3g} per period. Use a shorter period."
        )
    blur = (1 if problem.discrete else problem.period) * problem.disturbance + 2 * problem.measurement
    blur = blur + problem.period * np.median(survey.parameter_spread, axis=(0, 1))
    parameters = ", the parameters" * bool(survey.parameter_spread.any())
    if np.any(outweighs := blur > np.median(high - low, axis=0)):
        names = ", ".join(repr(problem.states[axis]) for axis in np.flatnonzero(outweighs).tolist())
        advice.append(
            f"Along {names}, the tiles are already narrower than what the disturbance{parameters} and the "
            "measurement error add in a period, so more of them help little. Lower those bounds, or widen the sets."
        )
    if problem.goal.remains and problem.dimension > 4 and not finding.controller.served.any():
        advice.append(
            "No single mode was found to keep a box within the sets, and with this many states tiles seldom find "
            "another way to stay. 'recur' is easier: give it a target around a steady state, and enough steps to come "
            "back. Its runs are safe for ever too."
        )
    return advice
