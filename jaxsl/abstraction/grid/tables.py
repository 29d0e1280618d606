"""From a plant to its tables: enclose the flow with the job's algorithm, and tabulate the images of the cells."""

from typing import NamedTuple

import numpy as np

from jaxsl.abstraction.grid import balls, boxes, cells, clocks, windows
from jaxsl.abstraction.grid.balls import Balls
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.model.sets import Region
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.reach import shapes
from jaxsl.reach.dynamics import Dynamics, require_traced
from jaxsl.reach.flow import Algorithm, BoxImage, Coverage, Flow, FlowProblem
from jaxsl.reach.geometry import Shape
from jaxsl.runtime.monitor import Monitor


class Job(NamedTuple):
    """One plant on one grid: the guesses to use, and where to do the work."""

    plant: Plant
    dynamics: Dynamics
    grid: Grid
    algorithm: Algorithm
    placement: Placement
    monitor: Monitor


class BoxTables(NamedTuple):
    layout: windows.Layout
    windows: windows.Windows
    safe: np.ndarray
    """The codes of the cells."""
    coverage: Coverage


def of_boxes(job: Job, within: Region | None = None, *, continuous: bool) -> BoxTables:
    """For feedback, and for each player of a game. With `within`, a move that leaves that region is unsafe."""
    assert job.plant.system.noise is None
    landings = clocks.landings(job.plant, job.dynamics, job.grid)
    if within is None:
        return tabulated(job, box_flow(job, continuous=continuous), landings)
    flow = box_flow(job, shapes.within_safe(job.plant, within), continuous=continuous)
    return tabulated(job, flow, landings, cells.inside(job.plant, job.grid, within) > 0)


def box_flow(job: Job, confinement: Shape | None = None, *, continuous: bool) -> Flow[BoxImage]:
    """The images of the cells, without noise."""
    with job.monitor.stage("constants"):
        return job.algorithm.boxes(_flow_problem(job, confinement, continuous), boxes.first_radii(job.plant, job.grid))


def tabulated(
    job: Job, flow: Flow[BoxImage], landings: dict[int, np.ndarray] | None = None, wanted: np.ndarray | None = None
) -> BoxTables:
    plant, dynamics, grid, _, placement, monitor = job
    require_traced(plant, dynamics=dynamics)
    with monitor.stage("tables") as advance:
        layout, table = windows.build(
            boxes.build(flow, plant, grid, placement, advance, landings or {}, wanted), grid, placement
        )
        return BoxTables(layout, table, cells.safe(plant, grid), flow.coverage)


def of_balls(job: Job, norm: Norm, margin: float | None = None, *, continuous: bool) -> tuple[Balls, Coverage]:
    """For patterns. With a `margin`, tubes must keep that distance from every unsafe state."""
    plant, dynamics, grid, algorithm, placement, monitor = job
    require_traced(plant, dynamics=dynamics)
    with monitor.stage("constants"):
        flow = algorithm.balls(_flow_problem(job, None, continuous), norm, margin)
    with monitor.stage("tables") as advance:
        enough = getattr(algorithm, "enough", None)
        return balls.build(flow, plant, grid, norm, placement, advance, enough), flow.coverage


def _flow_problem(job: Job, confinement: Shape | None, continuous: bool) -> FlowProblem:
    assert not (continuous and job.plant.discrete)
    operations = job.dynamics.operations | shapes.operations_of(job.plant, confinement)
    job.placement.require_sound(operations)
    resources = tuple(job.placement.local), job.monitor.check_if_alone
    return FlowProblem(job.plant, job.dynamics, continuous, job.grid.float_error, confinement, *resources)
