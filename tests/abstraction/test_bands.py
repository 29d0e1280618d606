"""The short cuts for large tables of balls, against the plain tables and patterns."""

import jax
import numpy as np
import pytest

import jaxsl
from jaxsl.abstraction.grid import balls, bands
from jaxsl.numerics.norm import Norm
from jaxsl.numerics.placement import placement_on
from jaxsl.numerics.precision import float64
from jaxsl.reach import dynamics
from jaxsl.reach.affine.exact import Exact
from jaxsl.reach.flow import FlowProblem


@pytest.mark.parametrize(("cells", "chunk"), [((131, 160), 1 << 13), ((3, 70, 90), 1 << 11)])
@float64
def test_a_band_gives_the_plain_radii_up_to_enough(cells, chunk, monkeypatch):
    """Paths turn about a thin obstacle, so some break safety only between the samples."""
    monkeypatch.setattr("jaxsl.abstraction.grid.chunks.CHUNK_CELLS", chunk)
    monkeypatch.setattr(bands, "_WIDEST", np.inf)
    size, enough = len(cells), 0.03
    matrix = np.array([[-0.1, 0, 0], [0, 0.1, -2], [0.1, 2, -0.2]])[-size:, -size:]
    problem = jaxsl.Problem(
        system=jaxsl.System.linear(matrix, np.eye(size)[:, -1:], inputs=[-1, 0.5]),
        period=0.4,
        safe=jaxsl.Box([-1] * size, [1] * size),
        avoid=[jaxsl.Box([-1, 0.3, -0.02][-size:], [1, 0.6, 0.02][-size:])],
        goal=jaxsl.Goal("stay"),
    )
    grid, norm = problem.grid(cells), Norm(np.triu(np.full((size, size), 0.3)) + np.eye(size))
    flow = Exact(8).balls(FlowProblem(problem, dynamics.of_plant(problem), True, grid.rounding), norm)
    kernel, calls = balls.kernel, []
    monkeypatch.setattr(balls, "kernel", lambda *arguments: calls.append(arguments) or kernel(*arguments))
    plain, banded = (
        jax.device_get(balls.build(flow, problem, grid, norm, placement_on(None), lambda _: None, radius))
        for radius in (None, enough)
    )
    assert "callback" not in kernel.trace(*calls[-1]).lower(lowering_platforms=("cuda",)).as_text()
    ceiling = balls.narrow_down(np.float64(enough))
    for table in (plain.cap, plain.escape):
        assert np.mean(table > 0.2) > 0.02 and np.any((table > 0) & (table < ceiling))
    expected = plain._replace(cap=np.minimum(plain.cap, ceiling), escape=np.minimum(plain.escape, ceiling))
    for found, wanted in zip(banded, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=2e-7, atol=1e-12)


def test_trying_the_lowest_values_first_gives_the_same_patterns(monkeypatch):
    problem = jaxsl.load_problem("two-tank")
    plain = jaxsl.synthesize(problem, cells=(61, 47)).controller
    monkeypatch.setattr("jaxsl.proofs.horizon._HASTY_CELLS", 0)
    monkeypatch.setattr("jaxsl.proofs.horizon._WALKERS", 200)
    np.testing.assert_array_equal(jaxsl.synthesize(problem, cells=(61, 47)).controller.patterns, plain.patterns)
