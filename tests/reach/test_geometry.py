"""Distances to many obstacles."""

import jax
import numpy as np

from jaxsl import Ball, Box
from jaxsl.model.domain import Domain
from jaxsl.numerics.precision import float64
from jaxsl.reach import geometry, shapes


def scattered(count):
    centers = np.random.default_rng(0).uniform(0, 1, (count, 2))
    avoid = [Ball(c, 0.02) if i % 2 else Box(c - 0.02, c + 0.02) for i, c in enumerate(centers)]
    return Domain(safe=Box([0, 0], [1, 1]), avoid=avoid)


def judged(arena, points):
    axes = list(points.T)
    return geometry.is_safe(arena, axes, axes), geometry.danger(arena, axes, axes) > 0


@float64
def test_every_obstacle_counts_on_the_host_and_in_a_kernel():
    domain, points = scattered(256), np.random.default_rng(1).uniform(0, 1, (5000, 2))
    hit = np.any([obstacle.margin(points) >= 0 for obstacle in domain.avoid], axis=0)
    for run in (judged, jax.jit(judged)):
        np.testing.assert_array_equal(run(shapes.arena_of(domain), points), [~hit, hit])


@float64
def test_a_kernel_does_not_grow_with_the_obstacles():
    few, many = (jax.make_jaxpr(judged)(shapes.arena_of(scattered(n)), np.zeros((3, 2))) for n in (40, 256))
    assert len(many.eqns) == len(few.eqns)
