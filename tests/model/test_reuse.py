"""A part of one problem means the same in another."""

import dataclasses

import pytest

from jaxsl import Box, Goal, InputError, Problem, System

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
