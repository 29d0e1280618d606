"""`step`, and the other lookups on tiles."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from handmade import awkward_states, edited, random_controller, random_mission, stepped

import jaxsl
from jaxsl.model.tiling import Tiling

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONTROLLERS = {
    "reach": lambda: random_controller("reach", wraps=False),
    "recur with memory": lambda: random_controller("recur", roots=3, wraps=False),
    "eventually, held": lambda: random_controller("eventually", held=True, size=1, wraps=False),
    "settle, held, with memory": lambda: random_controller("settle", held=True, roots=2, size=12, wraps=False),
    "formula": random_mission,
    "stay": lambda: random_controller("stay", wraps=False),
    "capture": lambda: random_controller("capture", wraps=False),
    **{
        name: functools.partial(jaxsl.load_controller, FIXTURES / f"format-1-{name}.npz")
        for name in ("recur", "stay", "paper-game")
    },
}


def part_of(partition, state, root):
    if not isinstance(partition, Tiling):
        cell = int(partition.locate(state))
        return cell if cell < 0 else cell + int(root) * partition.size
    if not np.all((partition.box.low <= state) & (state <= partition.box.high)):
        return -1
    node = root
    while (axis := partition.axis[node]) >= 0:
        cut = partition.cut[node]
        node = partition.child[node] + int(state[axis] > cut or state[axis] == cut and not partition.ties_down[node])
    return partition.child[node]


def as_specified(controller, states):
    """The modes and flags of one run, from a queue of modes."""
    queue, root, done, last = [], 0, False, None
    for state in states:
        if not queue and not done and (part := part_of(controller.partition, state, root)) >= 0:
            done = controller.kind in ("eventually", "formula", "capture") and controller.values[part] == 0
            done = done and (controller.patterns if controller.replies is None else controller.replies)[0, part] >= 0
            if not done and controller.patterns[0, part] >= 0:
                queue = list(controller.patterns[:, part]) * (1 if controller.holds is None else controller.holds[part])
                if controller.allowed is not None:
                    queue = [last := last if last is not None and controller.allowed[last, part] else queue[0]]
                root = 0 if controller.next_memory is None else controller.next_memory[part]
                done = controller.kind == "reach"
        yield (queue.pop(0), False) if queue else (-1, done)


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_step_does_as_specified_eagerly_and_under_scan(name, dtype):
    controller = CONTROLLERS[name]()
    partition = controller.partition
    states = awkward_states(partition, 20 * 60).reshape(20, 60, -1)
    if partition.dimension > 4:
        states[::2] = np.clip(np.nan_to_num(states[::2]), partition.box.low, partition.box.high)
    with np.errstate(all="ignore"):
        states = np.where(np.abs(states) < 1e-40, 0, states).astype(dtype)  # XLA has no subnormal numbers.
        states = np.where(partition.periodic, np.clip(states, partition.box.low / 2, partition.box.high / 2), states)
        states = states.astype(dtype)
        expected = np.array([list(as_specified(controller, run)) for run in states.swapaxes(0, 1).astype(float)]).T
    assert (expected[0] >= 0).any() == controller.served.any()
    np.testing.assert_array_equal(stepped(controller.step, states), expected)
    np.testing.assert_array_equal(stepped(controller.step, states[:, 7]), expected[..., 7])

    def period(memory, state):
        mode, memory, done = controller.step(state, memory)
        return memory, (mode, done)

    def run(states):
        return jax.lax.scan(period, controller.initial_memory(states.shape[1:-1]), states)[1]

    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        modes, done = (jax.vmap(run, 1, 1) if dtype == np.float32 else jax.jit(run))(states)
    assert (modes.dtype, done.dtype) == (np.int32, bool)
    np.testing.assert_array_equal([modes, done], expected)


@np.errstate(over="ignore")
def test_a_pursuer_that_sees_steps_as_it_plans():
    controller = random_controller("capture", wraps=False)
    states = awkward_states(controller.partition, 300).round(3).astype(np.float32)
    moves = np.arange(len(states)) % (len(controller.evader_mode_names) + 2) - 1
    expected = np.where(controller.value(states) == 0, -1, controller.plan(states, moves)[:, 0])
    assert controller.replies is not None and (expected >= 0).any()
    for step in (controller.step, jax.jit(controller.step)):
        mode, _, done = step(states, None, evader_mode=moves)
        np.testing.assert_array_equal([mode, done], [expected, controller.value(states) == 0])


def test_a_damaged_or_foreign_memory_gives_no_mode():
    controller, other = (random_controller("recur", roots=3, seed=seed) for seed in (0, 1))
    states = np.random.default_rng(0).uniform(-0.7, 1.3, (32, 2))
    states = np.resize(states[(controller.step(states)[0] >= 0) & (other.step(states)[0] >= 0)], (32, 2))
    memory, bits = controller.step(states)[1], (1 << np.arange(32)).astype(np.int32)
    flipped = [memory._replace(**{field: value ^ bits}) for field, value in memory._asdict().items()]
    step = jax.jit(controller.step)
    for wrong in [*flipped, other.step(states)[1]]:
        modes, done = stepped(step, [states] * 4, wrong)
        assert np.all(modes == -1) and not done.any()
        with pytest.raises(jaxsl.InputError, match="damaged, or another"):
            controller.step(states, wrong)
    for wrong in (0, "x", {}, (), memory[:4], jax.tree.map(np.float32, memory), controller.initial_memory(3)):
        with pytest.raises(jaxsl.InputError, match="initial_memory"):
            controller.step(states, wrong)


def test_tiles_serve_the_other_lookups_unless_they_need_memory():
    stay, reach = random_controller("stay", wraps=False), random_controller("reach", wraps=False)
    states = np.nan_to_num(awkward_states(stay.partition, 300)).clip(-0.7, 1.3).round(3)
    parts = np.array([part_of(stay.partition, state, 0) for state in states])
    np.testing.assert_array_equal(stay.plan(states), stay.patterns[:, parts].T)
    np.testing.assert_array_equal(stay.safe_modes(states), stay.allowed[:, parts].T)
    shielded = np.where(stay.allowed[2, parts], 2, stay.patterns[0, parts])
    for wide in (False, True):
        with jax.enable_x64(wide), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            np.testing.assert_array_equal(jax.jit(stay.value)(states * 0.99), stay.value(states * 0.99))
            found = jax.jit(stay.shield)(states, np.uint8(2))
    np.testing.assert_array_equal(found, shielded)
    state = next(state for state in states if np.isfinite(reach.value(state)))
    tube, part = reach.tube(state), part_of(reach.partition, state, 0)
    np.testing.assert_equal(tube[:3], (reach.patterns[:, part], reach.tube_centers[:, part], reach.tube_radii[:, part]))
    with pytest.raises(jaxsl.InputError, match="`step`"):
        random_controller("reach", roots=2, wraps=False).tube(state)
    for needy in (random_controller("stay", held=True), random_controller("stay", roots=2)):
        for lookup in (needy.plan, needy.safe_modes, functools.partial(needy.shield, wanted=0)):
            with pytest.raises(jaxsl.InputError, match="`step`"):
                lookup(states)


@pytest.mark.parametrize("wrong", [1.5, np.nan, "open", None, 1j, [0, 1], [[0], [0, 1]], 10**30])
def test_a_mode_that_is_no_mode_number_is_refused(wrong):
    stay, game = (jaxsl.load_controller(FIXTURES / f"format-1-{name}.npz") for name in ("stay", "game"))
    with pytest.raises(jaxsl.InputError, match="wanted mode"):
        stay.shield(np.ones((3, 2)), wrong)
    with pytest.raises(jaxsl.InputError, match="evader_mode"):
        game.plan(np.ones((3, len(game.states))), 0.5 if wrong is None else wrong)


@pytest.mark.parametrize("wrong", [np.array([1.3 + 1j, 5.6]), [10**400, 0], {"x": 1}, [[1], [1, 2]], "ab", None])
def test_states_that_are_no_states_are_refused(wrong):
    with pytest.raises(jaxsl.InputError, match="States must"):
        jaxsl.load_controller(FIXTURES / "format-1-stay.npz").plan(wrong)


def test_modes_out_of_range_and_traced_mistakes():
    stay, recur = (jaxsl.load_controller(FIXTURES / f"format-1-{name}.npz") for name in ("stay", "recur"))
    stay = edited(stay, allowed=np.ones_like(stay.allowed), patterns=np.zeros_like(stay.patterns))
    state = stay.grid.box.center
    for wanted in (np.array([1, len(stay.allowed), 2**32 + 1], np.uint64), np.array([1, -1, 1 - 2**32])):
        for modes in (stay.shield(state, wanted), jax.jit(functools.partial(stay.shield, wanted=wanted))(state)):
            assert modes.tolist() == [1, 0, 0] and modes.dtype == np.int32
    with pytest.raises(jaxsl.InputError, match="wanted mode"):
        jax.jit(stay.shield)(state, 1.5)
    with pytest.raises(jaxsl.InputError, match="under jit"):
        jax.jit(recur.tube)(jnp.zeros(2))


def test_lookups_and_exports_import_no_jax(tmp_path, environment):
    random_controller("settle", held=True).save(tmp_path / "tiles.npz")
    code = f"""
import contextlib, sys, jaxsl, jaxsl.app.cli.main
stay = jaxsl.load_controller({str(FIXTURES / "format-1-stay.npz")!r})
stay.shield([1.3, 5.6], 0), stay.plan([1.3, 5.6]), stay.value([1.3, 5.6]), stay.step([1.3, 5.6])
jaxsl.load_controller("tiles.npz").step([0.1, 0.2])
for name in ("table.c", "table.csv"):
    with contextlib.suppress(SystemExit):
        jaxsl.app.cli.main.main(["export", "tiles.npz", "--out", name])
assert not sys.modules.keys() & {{"jax", "scipy", "matplotlib"}}
"""
    assert subprocess.run([sys.executable, "-c", code], env=environment, cwd=tmp_path).returncode == 0
    assert (tmp_path / "table.c").exists() and (tmp_path / "table.csv").exists()
