"""The flow of whole boxes that suits a plant, from guesses at how finely to follow it."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsl.model.plant import Plant
from jaxsl.numerics.batches import Batches
from jaxsl.numerics.loops import Trips
from jaxsl.reach.dynamics import Dynamics
from jaxsl.reach.zonotopes.families import Families
from jaxsl.reach.zonotopes.jumps import JumpingLeg
from jaxsl.reach.zonotopes.linear import LinearFlow
from jaxsl.reach.zonotopes.linearised import Leg, LinearisedFlow, Stepping, flow_leg, map_leg
from jaxsl.reach.zonotopes.zonotope import BoxFlow


class Pace(NamedTuple):
    """Any values are sound. A period is halved into frames and those into legs, so that their lengths are exact."""

    frame_halvings: int
    leg_halvings: int
    units: np.ndarray
    """Per state, the unit in which errors are measured as a ball."""


def box_flow(
    plant: Plant, dynamics: Dynamics, families: Families, pace: Pace, devices: tuple[jax.Device, ...], batch: int = 64
) -> BoxFlow:
    frames, legs, units = (
        1 << pace.frame_halvings,
        1 << pace.leg_halvings,
        np.clip(np.nan_to_num(pace.units), 1e-120, 1e120),
    )
    if plant.discrete:
        frames = legs = 1
    if dynamics.affine:
        return LinearFlow(plant, dynamics, frames, units)
    stepping = Stepping(np.float64(plant.period / (frames * legs)), Trips.of(legs), plant.disturbance, units)
    jumping = tuple(np.flatnonzero(dynamics.jumps).tolist())
    leg: Leg = map_leg if plant.discrete else JumpingLeg(jumping) if jumping else flow_leg
    return LinearisedFlow(leg, families, stepping, frames, Batches(devices, batch))
