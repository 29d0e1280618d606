"""From a plant to its tables: enclose the flow as the plan says, and tabulate the images of the cells."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsl.flow import affine, maps, sets, tubes
from jaxsl.flow.affine import ExactPlan
from jaxsl.flow.atlas import EulerPlan
from jaxsl.flow.images import Coverage, Motion
from jaxsl.flow.maps import MapPlan
from jaxsl.grid import balls, boxes, cells, windows
from jaxsl.grid.balls import Balls
from jaxsl.grid.placement import Placement
from jaxsl.intervals.geometry import Shape
from jaxsl.intervals.norm import Norm
from jaxsl.model.grid import Grid
from jaxsl.model.plant import Plant
from jaxsl.monitor import Monitor
from jaxsl.proofs.findings import require_sound_device
from jaxsl.tracing.dynamics import Dynamics

Plan: TypeAlias = EulerPlan | ExactPlan | MapPlan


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
    plant, _, grid, plan, placement, monitor = job
    with monitor.stage("constants"):
        motion = _motion(job, confinement, continuous)
        radii = boxes.first_radii(plant, grid)
        if isinstance(plan, MapPlan):
            flow = maps.of_boxes(motion, radii)
        elif isinstance(plan, ExactPlan):
            flow = affine.of_boxes(motion, plan, radii)
        else:
            flow = tubes.of_boxes(motion, plan, radii)
    with monitor.stage("tables") as advance:
        layout, table = windows.build(boxes.build(flow, plant, grid, placement, advance), grid, placement)
        return BoxTables(layout, table, cells.safe(plant, grid), flow.coverage)


def of_balls(job: Job, norm: Norm, margin: float | None = None, *, continuous: bool) -> tuple[Balls, Coverage]:
    """For patterns. With a `margin`, tubes must keep that distance from every unsafe state."""
    plant, _, grid, plan, placement, monitor = job
    with monitor.stage("constants"):
        motion = _motion(job, None, continuous)
        if isinstance(plan, MapPlan):
            assert margin is None
            flow = maps.of_balls(motion, plan, norm)
        elif isinstance(plan, ExactPlan):
            flow = affine.of_balls(motion, plan, norm, margin)
        else:
            flow = tubes.of_balls(motion, plan, norm, margin)
    with monitor.stage("tables") as advance:
        return balls.build(flow, plant, grid, norm, placement, advance), flow.coverage


def _motion(job: Job, confinement: Shape | None, continuous: bool) -> Motion:
    assert isinstance(job.plan, MapPlan) == job.plant.discrete and not (continuous and job.plant.discrete)
    operations = job.dynamics.operations | sets.operations_of(job.plant, confinement)
    require_sound_device(dataclasses.replace(job.dynamics, operations=operations), job.placement)
    return Motion(job.plant, job.dynamics, continuous, job.grid.rounding, confinement)
