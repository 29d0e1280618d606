"""From a plant to its tables: enclose the flow as the plan says, and tabulate the images of the cells."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsl.abstraction.grid import balls, boxes, cells, clocks, windows
from jaxsl.abstraction.grid.balls import Balls
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import Placement
from jaxsl.reach import maps, shapes
from jaxsl.reach.affine import affine_images
from jaxsl.reach.affine.affine_images import ExactPlan
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.euler import tubes
from jaxsl.reach.euler.local_bounds import EulerPlan
from jaxsl.reach.geometry import Shape
from jaxsl.reach.images import BoxImage, Coverage, Flow, Motion
from jaxsl.reach.maps import MapPlan
from jaxsl.reach.noise import widening
from jaxsl.reach.zonotopes import patches
from jaxsl.reach.zonotopes.patches import PatchPlan
from jaxsl.runtime.monitor import Monitor

Plan: TypeAlias = EulerPlan | ExactPlan | MapPlan | PatchPlan


class Job(NamedTuple):
    """One plant on one grid: the guesses to use, and where to do the work."""

    plant: Plant
    dynamics: Dynamics
    grid: Grid
    plan: Plan
    placement: Placement
    monitor: Monitor


class BoxTables(NamedTuple):
    layout: windows.Layout
    windows: windows.Windows
    safe: np.ndarray
    """The codes of the cells."""
    coverage: Coverage


def of_boxes(job: Job, confinement: Shape | None = None, *, continuous: bool) -> BoxTables:
    """For feedback, and for each player of a game."""
    assert job.plant.system.noise is None
    landings = clocks.landings(job.plant, job.dynamics, job.grid)
    return tabulated(job, box_flow(job, confinement, continuous=continuous), landings)


def box_flow(job: Job, confinement: Shape | None = None, *, continuous: bool) -> Flow[BoxImage]:
    """The images of the cells, without noise."""
    with job.monitor.stage("constants"):
        motion, radii = _motion(job, confinement, continuous), boxes.first_radii(job.plant, job.grid)
        if isinstance(job.plan, MapPlan):
            return maps.of_boxes(motion, radii)
        if isinstance(job.plan, ExactPlan):
            return affine_images.of_boxes(motion, job.plan, radii)
        if isinstance(job.plan, PatchPlan):
            return patches.of_boxes(motion, job.plan, radii, tuple(job.placement.local), job.monitor.check_if_alone)
        return tubes.of_boxes(motion, job.plan, radii)


def tabulated(job: Job, flow: Flow[BoxImage], landings: dict[int, np.ndarray] | None = None) -> BoxTables:
    plant, _, grid, _, placement, monitor = job
    with monitor.stage("tables") as advance:
        layout, table = windows.build(
            boxes.build(flow, plant, grid, placement, advance, landings or {}), grid, placement
        )
        return BoxTables(layout, table, cells.safe(plant, grid), flow.coverage)


def of_balls(job: Job, norm: Norm, margin: float | None = None, *, continuous: bool) -> tuple[Balls, Coverage]:
    """For patterns. With a `margin`, tubes must keep that distance from every unsafe state."""
    plant, _, grid, plan, placement, monitor = job
    with monitor.stage("constants"):
        motion = _motion(job, None, continuous)
        if isinstance(plan, MapPlan):
            flow = maps.of_balls(motion, plan, norm)
            flow = flow if margin is None else widening.of_map_balls(flow, plant, norm, margin)
        elif isinstance(plan, ExactPlan):
            flow = affine_images.of_balls(motion, plan, norm, margin)
        else:
            assert isinstance(plan, EulerPlan)
            flow = tubes.of_balls(motion, plan, norm, margin)
    with monitor.stage("tables") as advance:
        enough = plan.enough if isinstance(plan, ExactPlan) else None
        return balls.build(
            flow, plant, grid, norm, placement, advance, enough, exact=isinstance(plan, ExactPlan)
        ), flow.coverage


def _motion(job: Job, confinement: Shape | None, continuous: bool) -> Motion:
    assert isinstance(job.plan, MapPlan) == job.plant.discrete and not (continuous and job.plant.discrete)
    operations = job.dynamics.operations | shapes.operations_of(job.plant, confinement)
    job.placement.require_sound(operations)
    return Motion(job.plant, job.dynamics, continuous, job.grid.float_error, confinement)
