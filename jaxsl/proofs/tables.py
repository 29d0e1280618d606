"""From a plant to its tables: enclose the flow as the plan says, and tabulate the images of the cells."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsl.flow import affine, maps, patches, sets, tubes
from jaxsl.flow.affine import ExactPlan
from jaxsl.flow.atlas import EulerPlan
from jaxsl.flow.images import BoxImage, Coverage, Flow, Motion
from jaxsl.flow.maps import MapPlan
from jaxsl.flow.patches import PatchPlan
from jaxsl.grid import balls, boxes, cells, clocks, windows
from jaxsl.grid.balls import Balls
from jaxsl.grid.placement import Placement
from jaxsl.intervals.geometry import Shape
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.monitor import Monitor
from jaxsl.noise import widening
from jaxsl.proofs.findings import require_sound_device
from jaxsl.tracing.dynamics import Dynamics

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
            return affine.of_boxes(motion, job.plan, radii)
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
            flow = affine.of_balls(motion, plan, norm, margin)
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
    operations = job.dynamics.operations | sets.operations_of(job.plant, confinement)
    require_sound_device(dataclasses.replace(job.dynamics, operations=operations), job.placement)
    return Motion(job.plant, job.dynamics, continuous, job.grid.float_error, confinement)
