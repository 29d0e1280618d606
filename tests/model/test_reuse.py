"""A part of one problem means the same in another."""

import array
import dataclasses
import pickle

import numpy as np
import pytest

import jaxsl
from jaxsl import Box, Goal, InputError, Problem, System
from jaxsl.errors import AmbiguityWarning

FIELDS = {"system": System([lambda x: x / 2]), "period": 1, "safe": Box([0], [10]), "goal": Goal("eventually")}


def test_a_target_keeps_its_conditions_unless_its_own_problem_is_given_others():
    first = Problem(target=Box([4], [8]), where=[lambda x: x[0] - 7], **FIELDS)
    plain = Problem(target=Box([0], [1]), **FIELDS)
    reused = (Problem(target=first.target, **FIELDS), dataclasses.replace(plain, target=first.target))
    assert [len(problem.target.where) for problem in (*reused, dataclasses.replace(first, period=2))] == [1, 1, 1]
    assert not dataclasses.replace(first, where=()).target.where


def test_the_goal_of_a_map_asks_for_continuous_safety_of_a_flow():
    goal = Goal("eventually", cost=lambda x: x[0] ** 2)
    mapped = Problem(target=Box([4], [8]), time="discrete", **FIELDS | {"goal": goal})
    assert not mapped.goal.continuous and goal.continuous
    assert dataclasses.replace(mapped, time="continuous").goal.continuous
    assert Problem(target=Box([4], [8]), **FIELDS | {"goal": mapped.goal}).goal.continuous


def test_a_target_of_conditions_alone_is_gone_with_them():
    with pytest.raises(InputError, match="needs a target"):
        dataclasses.replace(Problem(where=[lambda x: x[0] - 7], **FIELDS), where=())


def test_a_files_where_goes_with_its_target():
    loaded = jaxsl.load_problem("van-der-pol")
    for problem in (loaded, dataclasses.replace(loaded, period=0.1), pickle.loads(pickle.dumps(loaded))):
        assert len(problem.target.where) == len(loaded.where) > 0
        with pytest.warns(AmbiguityWarning, match="replaces the file's"):  # Passing it again looks just the same.
            moved = dataclasses.replace(problem, target=Box([0, 0], [1, 1]), where=problem.where)
        assert len(moved.warnings) == len(problem.warnings) + 1
        assert (moved.target.where, moved.where, moved.source) == ((), (), None)
        assert dataclasses.replace(problem, target=None, goal=Goal("stay")).target is None
    kept = dataclasses.replace(loaded, target=Box([0, 0], [1, 1], where=loaded.where))
    assert (kept.target.where, kept.warnings) == (loaded.where, loaded.warnings)
    both = dataclasses.replace(loaded, target=Box([0, 0], [1, 1]), where=[lambda x: x[0] - 7])
    assert [condition(np.zeros(2)) for condition in both.target.where] == [-7]
    assert not dataclasses.replace(loaded, where=()).target.where


def test_a_where_that_was_given_apart_outlasts_the_target():
    first = Problem(target=Box([4], [8]), where=[lambda x: x[0] - 7], **FIELDS)
    assert len(dataclasses.replace(first, target=Box([0], [9])).target.where) == 1


def test_sets_are_fitted_anew_to_another_safe_set():
    turn, above = Box([0], [10]), Box([8], [np.inf])
    fields = FIELDS | {"periodic": ["x1"], "start": turn, "avoid": [above]}
    mission = {"goal": Goal("formula", formula="F a"), "regions": {"a": turn}}
    first, second = Problem(target=turn, **fields), Problem(**fields | mission)
    fields["avoid"].clear()
    first, second = (dataclasses.replace(problem, safe=Box([0], [20])) for problem in (first, second))
    assert [region.high[0] for region in (first.start, first.target, second.regions["a"])] == [10, 10, 10]
    assert first.avoid[0].high[0] == 20


def test_a_subclass_of_list_is_carried_over():
    class Obstacles(list):
        pass

    first = Problem(target=Box([4], [8]), avoid=Obstacles([Box([1], [2])]), **FIELDS)
    assert dataclasses.replace(first, name="other").avoid[0].high.tolist() == [2]


def test_defaults_are_filled_in_anew():
    line = Problem(**FIELDS | {"goal": Goal("stay")}, cells=4, disturbance=0.5)
    plane = dataclasses.replace(line, safe=Box([0, 0], [1, 1]))
    assert (plane.states, plane.cells, plane.disturbance.tolist()) == (("x1", "x2"), (4, 4), [0.5, 0.5])
    player = jaxsl.Player(system=FIELDS["system"], safe=FIELDS["safe"])
    game = jaxsl.Game(pursuer=player, evader=player, time="discrete", goal=Goal("capture", radius=1))
    for mapped in (dataclasses.replace(line, time="discrete", period=None), game):
        with pytest.raises(InputError, match="period is missing"):
            dataclasses.replace(mapped, time="continuous")


def test_a_games_start_is_fitted_anew_to_its_players():
    ring = jaxsl.Player(system=FIELDS["system"], safe=Box([0, 0], [10, 10]), periodic=["x2"])
    start = Box([0] * 4, [10] * 4)
    game = jaxsl.Game(pursuer=ring, evader=ring, period=1, start=start, goal=Goal("capture", radius=1))
    wider = dataclasses.replace(game, evader=dataclasses.replace(ring, safe=Box([0, 0], [10, 20])))
    assert wider.start.high.tolist() == [10, np.inf, 10, 10]


def test_a_warning_about_a_text_goes_with_it():
    with pytest.warns(UserWarning, match="decimal commas"):
        loaded = jaxsl.load_problem("two-tank", ["inputs.valve1=[0, 0,5]"])
    assert loaded.warnings and not dataclasses.replace(loaded, system=jaxsl.load_problem("two-tank").system).warnings


def test_a_variant_of_a_system_keeps_the_names_that_still_apply():
    values = {"a": [0, 1], "b": [2]}
    system = System(lambda x, u, p: p * u[0] * x, values, uncertain={"mass": (1, 2)})
    values["a"].append(3)
    noisy = dataclasses.replace(system, noise=0.1)
    assert (noisy.mode_names, noisy.uncertain_names) == (("a=0, b=2", "a=1, b=2"), ("mass",))
    assert dataclasses.replace(noisy, inputs={"a": [5], "b": [6]}).mode_names == ("a=5, b=6",)
    assert dataclasses.replace(System({"off": np.negative}), noise=0.1).mode_names == ("off",)
    with pytest.raises(InputError, match="in the order"):
        dataclasses.replace(system, inputs={"b": [2], "a": [0, 1]})


def test_a_later_change_to_any_kind_of_array_reaches_no_variant():
    bound = array.array("d", [0.6])
    problem = Problem(disturbance=bound, where=[lambda x: x[0] - 7], **FIELDS)
    bound[0] = 0
    assert dataclasses.replace(problem, period=2).disturbance.tolist() == [0.6]
