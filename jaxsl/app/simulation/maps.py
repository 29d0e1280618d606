"""A period in discrete time, with the same call as `Flow`."""

import jax
import numpy as np

from jaxsl.app.simulation.flow import Flow, by_mode, drift_of
from jaxsl.app.simulation.noisy_flow import NoisyFlow
from jaxsl.app.simulation.parameters import Parameters
from jaxsl.model.plant import Plant
from jaxsl.numerics.arrays import to_host
from jaxsl.numerics.compiling import compiled


class Map:
    """The disturbance and the noise add to the next state. Until the period ends, a path rests where it began."""

    def __init__(self, plant: Plant, samples: int, generator: np.random.Generator) -> None:
        system, self.samples, self.generator = plant.system, samples, generator
        self.image = compiled(jax.vmap(drift_of(plant)))
        self.parameters = Parameters(system, generator)
        self.spread = system.noise and compiled(jax.vmap(by_mode(plant, system.noise, system.diffusion)))

    def __call__(self, states: np.ndarray, modes: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        applied = np.maximum(modes, 0).astype(np.int32)
        ends = to_host(self.image(applied, states, self.parameters.draw(len(states), 1)[:, 0])) + pushes
        if self.spread:
            spread = to_host(self.spread(applied, states))
            ends += np.einsum("rnd,rd->rn", spread, self.generator.standard_normal(spread[:, 0].shape))
        paths = np.repeat(states[:, None], self.samples, axis=1)
        paths[modes >= 0, -1] = ends[modes >= 0]
        return paths


def mover(plant: Plant, samples: int, generator: np.random.Generator) -> Map | Flow | NoisyFlow:
    """Whatever carries this plant through a period."""
    if plant.discrete:
        return Map(plant, samples, generator)
    return (Flow if plant.system.noise is None else NoisyFlow)(plant, samples, generator)
