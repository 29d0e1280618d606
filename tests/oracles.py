"""References that share no code with jaxsl: exact affine flows, a fine Runge-Kutta flow, and brute force."""

import itertools

import numpy as np
from scipy.linalg import expm

TANK_MODES = [
    (np.array([[-1.0, 0], [1, -valve2]]), np.array([-2.0 + 5 * valve1, -5.0 * valve2]))
    for valve1, valve2 in itertools.product((0, 1), repeat=2)
]


def affine_flow(modes, period, samples=20):
    """`flow(states, modes)`: the exact paths over a period, of shape (runs, samples, n)."""
    size = len(modes[0][1])
    generators = [np.block([[a, b[:, None]], [np.zeros((1, size + 1))]]) for a, b in modes]
    maps = np.array([[expm(g * t) for t in np.linspace(0, period, samples + 1)[1:]] for g in generators])

    def flow(states, chosen):
        paths, lifted = np.empty((len(states), samples, size)), np.column_stack([states, np.ones(len(states))])
        for mode in np.unique(chosen):
            own = np.equal(chosen, mode)
            paths[own] = np.tensordot(lifted[own], maps[mode, :, :size], (1, 2))
        return paths

    return flow


def runge_kutta_flow(field, period, samples=40):
    """The same for `field(states, modes)` in NumPy, by classical Runge-Kutta. `push` is an added rate."""

    def flow(states, chosen, push=0.0):
        h, path = period / samples, []
        for _ in range(samples):
            a = field(states, chosen) + push
            b = field(states + h / 2 * a, chosen) + push
            c = field(states + h / 2 * b, chosen) + push
            states = states + h / 6 * (a + 2 * b + 2 * c + field(states + h * c, chosen) + push)
            path.append(states)
        return np.stack(path, axis=1)

    return flow


def contains(region, states):
    axes = np.moveaxis(states, -1, 0)  # NumPy is slow to reduce a short last axis.
    if hasattr(region, "radius"):
        return np.sqrt(sum((x - c) ** 2 for x, c in zip(axes, region.center, strict=True))) <= region.radius
    return np.all([(x >= a) & (x <= b) for x, a, b in zip(axes, region.low, region.high, strict=True)], axis=0)


def is_safe(problem, states):
    return np.all([contains(problem.safe, states), *(~contains(wall, states) for wall in problem.avoid)], axis=0)


def succeeds(problem, flow, states, patterns):
    """Whether each pattern keeps its state safe and ends in the target."""
    good = is_safe(problem, states)
    for modes in patterns.T:
        path = flow(states, modes)
        good &= is_safe(problem, path if problem.goal.safety == "continuous" else path[:, -1:]).all(1)
        states = path[:, -1]
    return good & contains(problem.target, states)


def safe_branches(problem, flow, states, origins):
    """Where each mode takes each state, if safely, and the origin of each such run."""
    modes = problem.system.modes
    path = flow(np.repeat(states, modes, axis=0), np.tile(np.arange(modes), len(states)))
    safe = is_safe(problem, path if problem.goal.safety == "continuous" else path[:, -1:]).all(1)
    return path[safe, -1], np.repeat(origins, modes)[safe]


def any_pattern_succeeds(problem, flow, starts):
    origins = np.flatnonzero(is_safe(problem, starts))
    states = starts[origins]
    for _ in range(problem.goal.steps):
        states, origins = safe_branches(problem, flow, states, origins)
    return np.isin(np.arange(len(starts)), origins[contains(problem.target, states)])


def points_in_cells(problem, mask, count, generator):
    """Points of the marked cells. Half of them are next to corners, where bounds are tightest."""
    box, cells = problem.safe.bounds, np.argwhere(mask)
    if not len(cells):
        return np.zeros((0, mask.ndim))
    shares = generator.uniform(size=(count, mask.ndim))
    shares[::2] = np.where(shares[::2] < 0.5, 1e-9, 1 - 1e-9)
    return box.low + (cells[generator.integers(len(cells), size=count)] + shares) * (box.high - box.low) / mask.shape


def rim(mask):
    """The marked cells that touch unmarked ones or the grid's edge: the ones most likely to be wrong."""
    from scipy.ndimage import binary_erosion

    return mask & ~binary_erosion(mask)


def box_points(box, count, generator):
    """Random points of a box, with all its corners and as many points on its faces."""
    inner, on_faces = generator.uniform(box.low, box.high, (2, count, len(box.low)))
    axis = generator.integers(len(box.low), size=count)
    on_faces[np.arange(count), axis] = np.where(generator.random(count) < 0.5, box.low[axis], box.high[axis])
    return np.vstack([inner, on_faces, list(itertools.product(*zip(box.low, box.high, strict=True)))])
