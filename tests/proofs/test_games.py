"""Games: the recursions against direct enumeration, and the pursuer's promises in continuous play."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import jaxsl
from jaxsl import Box, Game, Goal, Player, System
from jaxsl.app.simulation.chase import limit_cycles
from jaxsl.numerics.precision import float64
from jaxsl.paper import games as paper_games

START = [1.7, 1.7, 1.5, 1.0]


@pytest.mark.parametrize(("steps", "mean"), list(enumerate([1.836164, 1.589441, 1.347086, 1.113895, 0.896777], 1)))
def test_the_papers_values_on_tag_chase(steps, mean):
    result = jaxsl.synthesize(jaxsl.load_problem("tag-chase", [f"goal.steps={steps}"]), method="paper", cells=11)
    assert result.controller.values.mean(dtype=float) == pytest.approx(mean, abs=1e-6)
    assert result.verdict == "unknown" and not result.proved.any() and "one pattern" in result.assumptions[0]


@pytest.mark.parametrize(("chases", "flights"), [(3, 2), (9, 10)])
@float64
def test_the_papers_recursion_equals_a_direct_max_min(chases, flights):
    generator = np.random.default_rng(chases)
    pursuer, evader = (
        generator.integers(-2, 7, (chases, 7), np.int32),
        generator.integers(-2, 5, (flights, 5), np.int32),
    )
    pursuer[:, 0] = evader[:, 1] = -1
    distance = expected = generator.random((7, 5), np.float32)
    for _ in range(3):
        previous, expected = expected, np.full((7, 5), np.inf, np.float32)
        for p, e in np.ndindex(7, 5):
            ours, theirs = [x for x in pursuer[:, p] if x >= 0], [y for y in evader[:, e] if y >= 0]
            if ours and theirs:
                expected[p, e] = max(min(previous[x, y] for x in ours) for y in theirs)
    np.testing.assert_array_equal(paper_games.values(pursuer, evader, distance, 3), expected)
    np.testing.assert_array_equal(paper_games.policies(pursuer, evader, distance, 3)[0], expected)


def line_game(pursuer_speeds, evader_speeds, **goal):
    def player(speeds):
        return Player(system=System(lambda x, u: u * jnp.ones(1), inputs=speeds), safe=Box([0], [4]))

    return Game(pursuer=player(pursuer_speeds), evader=player(evader_speeds), period=0.25, goal=Goal("capture", **goal))


def test_the_papers_patterns_attain_its_value_and_theorem_2_counts_both_radii():
    game = line_game([-1.1, 0.0, 1.1], [-0.45, 0.45], steps=3, radius=0.9)
    result, spacing = jaxsl.synthesize(game, method="paper", cells=40), 0.1
    states = starts = result.controller.grid.centers(np.arange(1600))
    patterns = result.controller.paper_plan(starts), result.controller.paper_plan(starts, evader=True)
    inside = True
    for step in range(3):
        moves = np.column_stack(
            [player.system.inputs[p[:, step]] for player, p in zip((game.pursuer, game.evader), patterns, strict=True)]
        )
        states = (np.floor((states + 0.25 * moves) / spacing) + 0.5) * spacing
        radius = 0.05 * sum(np.exp(0.125 * j) for j in range(step + 2))  # δ = μ·e^{t/2} where λ = C = 0.
        inside &= np.minimum(states, 4 - states).min(1) >= radius
    np.testing.assert_allclose(game.distance(states), result.controller.value(starts), atol=1e-6)
    assert 0 < result.details["theorem_cells"] == np.sum(inside & (game.distance(states) + 2 * radius <= 0.9))


@pytest.mark.parametrize(("sees_move", "most", "from_start"), [("false", 34, 31), ("true", 28, 25)])
@pytest.mark.heavy
def test_tag_chase_is_won_everywhere_against_every_evader(sees_move, most, from_start, tmp_path):
    result = jaxsl.synthesize(jaxsl.load_problem("tag-chase", [f"goal.pursuer_sees_move={sees_move}"]))
    result.controller.save(tmp_path / "c.npz")
    controller = jaxsl.load_controller(tmp_path / "c.npz")
    assert result.verdict == "proved" and result.proved.sum() == 810_000
    assert (
        controller.values.max() <= most
        and controller.value(START) <= from_start
        and controller.plan(START).shape == (1,)
    )
    for evader in ("optimal", "greedy", "random", lambda states, legal: legal.argmax(1)):
        summary = jaxsl.simulate(controller, runs=200, evader=evader).summary()
        assert (summary["violations"], summary["captured"]) == (0, 200) and summary["smallest_margin"] >= 0


def test_a_much_slower_pursuer_loses_most_cells():
    slow = ['pursuer.dynamics.x="0.5*sin(heading)"', 'pursuer.dynamics.y="0.5*cos(heading)"']
    assert jaxsl.synthesize(jaxsl.load_problem("tag-chase", slow)).proved.mean() < 0.1


def test_an_evader_with_no_move_left_is_not_captured():
    """It runs into the wall within 2 s, before the pursuer can be near."""
    controller = jaxsl.synthesize(line_game([0.0, 0.3], [1.0], radius=0.2), cells=80).controller
    assert controller.plan([[0.5, 3.99], [0.5, 2.0]]).max() == -1 and controller.value([3.9, 3.99]) == 0


def test_a_step_limit_refutes_a_distant_start():
    game = line_game([-1.0, 1.0], [-0.3, 0.3], steps=3, radius=0.4)
    far = jaxsl.synthesize(dataclasses.replace(game, start=Box([0.5, 3], [0.6, 3.1])), cells=80)
    assert far.verdict == "refuted" and game.distance(far.witness) > 0.4 + 3 * 0.25 * 1.3
    assert far.summary()["refutation"] == "hostile"


@pytest.mark.heavy
def test_the_nonlinear_game_is_won():
    result = jaxsl.synthesize(jaxsl.load_problem("robot-chase"))
    summary = jaxsl.simulate(result.controller, runs=300).summary()
    assert result.verdict == "proved" and (summary["violations"], summary["captured"]) == (0, 300)


def test_limit_cycles_are_found():
    states = np.array([[0, 1, 2, 3, 4, 2 + 1e-12, 3], [0, 1, 2, 3, 3, 3, 3]])[..., None]
    assert limit_cycles(states, np.array([6, 3]), np.array([1e-7])).tolist() == [[2, 3], [-1, -1]]


@pytest.mark.heavy
def test_plots_and_animation(call, tmp_path):
    assert call("synth", "tag-chase", "--out", "o")[0] == 0
    assert call("simulate", "o", "--start", "1.7,1.7,-1.5,-1", "--evader", "greedy", "--plot", "play.gif")[0] == 0
    with Image.open(tmp_path / "play.gif") as animation, Image.open(tmp_path / "o" / "plot.png") as picture:
        assert animation.n_frames > 10 and picture.width > picture.height
    game = line_game([-1.0, 1.0], [-0.3, 0.3], radius=0.6)
    assert len(jaxsl.plot(jaxsl.synthesize(game, cells=80), tmp_path / "line.png").axes) == 3


def standing(size, **fields):
    return Player(system=System([jnp.zeros_like]), **({"safe": Box([-1] * size, [1] * size)} | fields))


def test_an_evader_outside_its_set_is_no_witness():
    evader = standing(2, safe=jaxsl.Ball([0, 0], 1), avoid=[Box([-0.5, -0.5], [0.5, 0.5])])
    start = Box([-0.1, -0.1, -np.inf, -np.inf], [0.1, 0.1, np.inf, np.inf])
    game = Game(pursuer=standing(2), evader=evader, period=1, start=start, goal=Goal("capture", radius=5))
    assert jaxsl.synthesize(game, cells=10).verdict == "unknown"


def test_positions_are_never_guessed():
    def game(pursuer, evader):
        return Game(pursuer=pursuer, evader=evader, period=1, goal=Goal("capture", radius=1))

    assert game(standing(3, states=["x", "v", "y"]), standing(2, states=["y", "x"])).positions == ((0, 4), (2, 3))
    assert game(standing(2, states=["a", "b"]), standing(2, states=["c", "d"])).positions == ((0, 2), (1, 3))
    for position in ([], ["px"]):
        with pytest.raises(jaxsl.InputError, match="position"):
            game(standing(2, states=["px", "v"], position=position), standing(2, states=["ex", "v"]))
