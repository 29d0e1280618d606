"""Run by test_devices.py on four CPU devices. Prints what differs from one device, and the shards' sizes."""

import json

import jax
import jax.numpy as jnp
import numpy as np

import jaxsl
from jaxsl import Box, Game, Goal, Player, Problem, System
from jaxsl.proofs import game, horizon

TABLES = ("patterns", "values", "allowed", "successors", "gain", "slack", "replies", "risks")
found = {}


def spy_on_budgets(table, *arguments, budgets=horizon.budgets, **options):
    temporary = budgets.lower(table, *arguments, **options).compile().memory_analysis().temp_size_in_bytes
    found[f"table on {len(table.slack.devices())}"] = table.slack.addressable_shards[0].data.nbytes, temporary
    return budgets(table, *arguments, **options)


def spy_on_capture(*arguments, capture=game.capture, **options):
    result, count = capture(*arguments, **options), options["mesh"].size
    found[f"game on {count}"] = [table.addressable_shards[0].data.size for table in result[:3]]
    if count == 4:
        text = capture.trace(*arguments, **options).lower(lowering_platforms=("cuda",)).as_text()
        assert "all_to_all" in text and "callback" not in text
    return result


def cases():
    yield "two-tank", jaxsl.load_problem("two-tank"), (61, 47)
    yield "dcdc", jaxsl.load_problem("dcdc"), (131, 677)  # One device sweeps it by blocks, and four sweep all of it.
    yield "swing-up", jaxsl.load_problem("swing-up"), (127, 125)
    line = {"period": 0.1, "safe": Box([-1], [1])}
    rough = System(lambda x, u, p: x * p + u - 0.1 * jnp.sign(x), [-1, 1], uncertain={"p": (0, 2)})
    yield "rough", Problem(system=rough, start=Box([0.8], [0.8]), goal=Goal("stay"), **line), 63
    shaken = System(
        lambda x, u: x + jnp.array([0.3, 0.1 * u]), [-1, 1], noise=lambda x, u: jnp.diag(jnp.array([0.1, 0.03]))
    )
    ring = {
        "safe": Box([0, -1], [6, 1]),
        "periodic": ["x1"],
        "states": ["x1", "x2"],
        "target": Box([0, -0.2], [3, 0.2]),
    }
    yield "noise", Problem(system=shaken, time="discrete", goal=Goal("eventually", 8, risk=0.1), **ring), (61, 47)
    pursuer, evader = (
        Player(system=System(lambda x, u: u + 0 * x, [-speed, speed]), safe=Box([0], [4]), avoid=avoid)
        for speed, avoid in ((1, []), (0.3, [Box([3], [3.3])]))
    )
    goal = Goal("capture", 8, radius=0.4, stuck_evader="loses", pursuer_sees_move=True)
    yield "game", Game(pursuer=pursuer, evader=evader, period=0.25, goal=goal), (61, 47)


horizon.budgets, game.capture = spy_on_budgets, spy_on_capture
for name, problem, cells in cases():
    one, four = (jaxsl.synthesize(problem, cells=cells, devices=jax.devices()[:count]) for count in (1, 4))
    assert one.proved.any() and one.impossible.size % 2, name
    same = {table: np.array_equal(getattr(one.controller, table), getattr(four.controller, table)) for table in TABLES}
    same["impossible"] = np.array_equal(one.impossible, four.impossible)
    same["summary"] = one.summary() | {"seconds": 0} == four.summary() | {"seconds": 0}
    found[name] = [what for what, equal in same.items() if not equal]
print(json.dumps(found))
