"""Each stage of jaxsl on a fixed problem, beside baselines that do the same work.

A stage returns its amount of work, the unit of that, and its contestants. jaxsl comes first.
"""

import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

import jaxsl
from jaxsl.abstraction.grid import balls
from jaxsl.abstraction.grid.abstractions import Sweeper
from jaxsl.abstraction.grid.budgets import budgets
from jaxsl.abstraction.grid.tables import Job, of_boxes
from jaxsl.design import algorithms
from jaxsl.design.survey import survey
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import placement_on
from jaxsl.paper import games as paper_games
from jaxsl.paper.values import values
from jaxsl.proofs.horizon import walk
from jaxsl.reach import dynamics, geometry
from jaxsl.reach.flow import FlowProblem
from jaxsl.runtime.monitor import Monitor

Stage: TypeAlias = tuple[float, str, dict[str, Callable[[], Any]]]
STEPS = 20


def _waited(function: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(function(*arguments, **options))


def _tank_tables(side: int) -> Callable[[], balls.Balls]:
    problem: Any = jaxsl.load_problem("two-tank")
    surveyed, grid, norm = survey(problem, dynamics.of_plant(problem)), problem.grid(side), Norm.euclidean(2)
    plan: Any = algorithms.for_balls(surveyed, grid, None, norm, problem.goal.steps, continuous=True)
    flow = plan.balls(FlowProblem(problem, surveyed.dynamics, True, grid.rounding), norm)
    return _waited(balls.build, flow, problem, grid, norm, placement_on(None), lambda _: None, plan.enough)


def _tank_ends(side: int) -> tuple[np.ndarray, np.ndarray]:
    """v_0 and r_0."""
    problem: Any = jaxsl.load_problem("two-tank")
    centers = problem.grid(side).centers(np.arange(side * side))
    space = geometry.space_of(problem, Norm.euclidean(2))
    depth = geometry.depth(geometry.outline_of(problem.target), space, list(centers.T), list(centers.T))
    return np.linalg.norm(centers - problem.reference, axis=1).astype(np.float32), balls.narrow_down(depth)


def tables(side: int) -> Stage:
    return 4 * side * side, "entries", {"jaxsl": _tank_tables(side)}


def value_backups(side: int, steps: int = STEPS) -> Stage:
    successors, cost = _tank_tables(side)().next, _tank_ends(side)[0]
    table = np.asarray(successors)

    def with_numpy() -> np.ndarray:
        current = cost
        for _ in range(steps):
            current = np.where(table < 0, np.float32(np.inf), current[table]).min(0)
        return current

    def with_numpy_by_cell() -> np.ndarray:
        """Definition 1 as one would first write it: a row per cell, in float64."""
        current, rows = cost.astype(np.float64), np.ascontiguousarray(table.T)
        for _ in range(steps):
            current = np.where(rows < 0, np.inf, current[rows]).min(1)
        return current

    @functools.cache
    def library() -> ctypes.CDLL:
        with tempfile.TemporaryDirectory() as folder:
            flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", "-o", f"{folder}/backups.so"]
            subprocess.run([os.environ.get("CC", "cc"), *flags, Path(__file__).with_name("backups.c")], check=True)
            return ctypes.CDLL(f"{folder}/backups.so")

    def with_c() -> np.ndarray:
        buffers = [cost.copy(), np.empty_like(cost)]
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (table, *buffers)]
        library().backups(*pointers, *map(ctypes.c_int64, (*table.shape, steps)))
        return buffers[steps % 2]

    ours = _waited(lambda: values(successors, cost, steps, keep=False)[0])
    return (
        table.size * steps,
        "backups",
        {"jaxsl": ours, "C": with_c, "plain NumPy": with_numpy_by_cell, "NumPy in our layout": with_numpy},
    )


def budget_backups(side: int) -> Stage:
    table, first = _tank_tables(side)(), _tank_ends(side)[1]
    host = jax.tree.map(np.asarray, table)

    def with_numpy() -> np.ndarray:
        current, successors = first, np.maximum(host.next, ~host.next)
        for _ in range(STEPS):
            current = np.minimum(host.cap, (current[successors] - host.slack) / host.gain).max(0)
        return current

    ours = _waited(lambda: budgets(table, first, STEPS, keep=False)[0])
    return host.next.size * STEPS, "backups", {"jaxsl": ours, "NumPy": with_numpy}


def pattern_extraction(side: int) -> Stage:
    table, (cost, first) = _tank_tables(side)(), _tank_ends(side)
    levels = values(table.next, cost, STEPS)[1], budgets(table, first, STEPS)[1]
    walked = functools.partial(walk, side * side, table, *levels, np.float32(3 / side), False, placement_on(None))
    return side * side * STEPS, "steps", {"jaxsl": lambda: walked(lambda _: None)}


def feedback_sweeps(side: int) -> Stage:
    problem: Any = jaxsl.load_problem("dcdc")
    surveyed, grid, placement = survey(problem, dynamics.of_plant(problem)), problem.grid(side), placement_on(None)
    plan = algorithms.for_boxes(surveyed, grid, None, continuous=False)
    job = Job(problem, surveyed.dynamics, grid, plan, placement, Monitor())
    built = of_boxes(job, continuous=False)
    return 2 * grid.size, "moves", {"jaxsl": lambda: Sweeper(job, built).greatest(built.safe, None)}


def game_backups(side: int, steps: int = 10) -> Stage:
    """The paper's recursion on tag-chase, with `side` cells on each of the four axes."""
    game: Any = jaxsl.load_problem("tag-chase")
    grid = game.plants[0].grid(side)
    centers = grid.centers(np.arange(grid.size))
    pursuer, evader = (
        grid.locate(centers + game.period * dynamics.of_plant(plant).value.at(centers)) for plant in game.plants
    )
    distance = jnp.asarray(np.hypot(*(axis[:, None] - axis for axis in centers.T.astype(np.float32))))

    @jax.jit
    def one_pass(pursuer: Any, evader: Any, distance: Any) -> Any:
        """One gather for each pair of modes, fused by XLA into one pass."""

        def backup(previous: Any, _: None) -> tuple[Any, None]:
            def after(a: Any, b: Any) -> Any:
                found = previous.at[jnp.maximum(a, 0)[:, None], jnp.maximum(b, 0)[None]].get(mode="promise_in_bounds")
                return jnp.where(a[:, None] < 0, jnp.inf, found)

            best = (
                jnp.where(b[None] < 0, -jnp.inf, functools.reduce(jnp.minimum, (after(a, b) for a in pursuer)))
                for b in evader
            )
            worst = functools.reduce(jnp.maximum, best)
            return jnp.where(worst < 0, jnp.inf, worst), None

        return jax.lax.scan(backup, distance, length=steps)[0]

    arguments = (pursuer, evader, distance)
    contestants = {"jaxsl": _waited(paper_games.values, *arguments, steps), "one pass": _waited(one_pass, *arguments)}
    return distance.size * steps, "states", contestants


def sampling(starts: int, samples: int, steps: int) -> Stage:
    """The tamed scheme on mode u1 of the noisy oscillator. NumPy draws its own normals for each start."""
    problem: Any = jaxsl.load_problem("noisy-oscillator")
    origins, h = np.random.default_rng(0).uniform(-4, 4, (starts, 2)), problem.period / steps

    def ours() -> np.ndarray:
        options = {"steps": steps, "samples": samples, "key": jax.random.key(0)}
        return jaxsl.sample_moments(problem.system, origins, problem.period, **options).mean

    def with_numpy() -> np.ndarray:
        generator, (x, y) = np.random.default_rng(0), np.repeat(origins.T[..., None], samples, axis=-1)
        farthest = x * x + y * y
        for _ in range(steps):
            f, g = -0.25 * x + y - 0.25, -2 * x - 0.25 * y - 2
            tamed, noise = (
                h / (1 + h * np.sqrt(f * f + g * g)),
                0.01 * h**0.5 * generator.standard_normal((2, *x.shape)),
            )
            x, y = x + tamed * f + x * noise[0], y + tamed * g + y * noise[1]
            farthest = np.maximum(farthest, x * x + y * y)
        return np.column_stack([x.mean(1), y.mean(1)])

    return starts * samples * steps, "path-steps", {"jaxsl": ours, "NumPy": with_numpy}
