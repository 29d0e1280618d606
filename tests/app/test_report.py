"""Reports lead with the verdict and the next step, fit a terminal, and print no number that says too much."""

import dataclasses
import re
import unicodedata
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from handmade import controller_on

import jaxsl
from jaxsl import Ball, Box, Goal, Problem, System
from jaxsl.app import report
from jaxsl.model import words
from jaxsl.model.listing import input_values


def assert_tidy(text):
    for line in text.splitlines():
        assert sum(1 + (unicodedata.east_asian_width(char) == "W") for char in line) <= 80, line
    assert not re.search(r"(?<![\d.,x] )(?<![\d.,])1 (cell|substep|run|period|step)s|\d{12}", text), text


@pytest.mark.parametrize("name", ["tank", "水槽" * 40, "a\nb\x1b[2J" * 30])
@pytest.mark.parametrize("folder", [None, Path("out/my tank"), Path("/deep" * 30)])
def test_the_verdict_and_the_next_step_come_first(name, folder, dcdc):
    summary = dcdc.summary() | {"name": name}
    text = report.text(summary, dcdc.problem, dcdc.controller, folder)
    assert_tidy(text)
    rows = re.findall(r"^  ([a-z]+)  +(.*)", text, re.MULTILINE)
    assert "proved from 92.9" in " ".join(text.split()).partition("next")[0] and "\x1b" not in text
    assert rows[0][0] == "next" and re.match(r"jaxsl(\.verify| verify ('out/my tank'|DIR))", rows[0][1])
    assert text.splitlines()[-1].startswith("  assumes") and "samples only" in rows[-1][1]
    assert len(summary["assumptions"]) == 4


def test_an_unusual_assumption_is_given_in_full(dcdc):
    controller = dataclasses.replace(dcdc.controller, assumptions=(*dcdc.assumptions, "The moon is full."))
    assert str(dataclasses.replace(dcdc, controller=controller)).endswith("The moon is full.")


def test_a_witness_is_short_and_true_as_printed():
    sets = {"safe": Box([-0.7], [0.9]), "start": Box([-0.3], [0.2])}
    result = jaxsl.synthesize(
        Problem(system=System([lambda x: 0 * x + 9]), period=1, goal=Goal("stay"), **sets), cells=1
    )
    assert_tidy(str(result))
    _, witness, advice, *_ = str(result).splitlines()
    assert result.verdict == "refuted" and advice.startswith("  next") and "1 cell (100%)" in str(result)
    assert [float(witness.partition(" = ")[2])] == result.summary()["witness"] and -0.3 <= result.witness[0] <= 0.2


@pytest.mark.parametrize("bounds", [(0.81839, 0.94961), (1 - 3.3e-9, 1.0), (1 - 2**-53, 1.0), (0.0, 1e-30)])
def test_printed_probabilities_are_still_bounds(bounds, dcdc):
    text = " ".join(str(dataclasses.replace(dcdc, details={"start_probability": list(bounds)})).split())
    low, high = map(Fraction, re.search(r"between (\S+) and (\S+)", text).groups())
    assert bounds[0] - 1e-4 <= low <= Fraction(bounds[0]) and Fraction(bounds[1]) <= high <= bounds[1] + 1e-4


def test_only_all_is_100_percent_and_only_nothing_is_0():
    shares = [0, 1e-9, 3e-5, 0.5, 1 - 1e-9, 1]
    assert list(map(words.percent, shares)) == ["0%", "<0.0001%", "0.003%", "50.00%", ">99.99%", "100%"]


def test_input_values_lose_their_rounding_errors_but_stay_apart():
    assert input_values(np.arange(-0.15, 0.1, 0.05).tolist()) == ["-0.15", "-0.1", "-0.05", "0", "0.05"]
    assert input_values([1, 1.00000001, 0, 1e-20]) == ["1", "1.00000001", "0", "1e-20"]


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        ([3, 0.5], "outside the safe range of x1, [0, 2]"),
        ([1.5, 0.9], "inside the obstacle avoid.1"),
        ([1.5, 0.1], "is safe, but no way to meet the goal is proved"),
    ],
)
def test_a_simulation_says_why_a_start_is_not_served(start, reason):
    sets = {"safe": Box([0, 0], [2, 1]), "avoid": [Ball([1.9, 0.5], 0.05), Ball([1.5, 0.9], 0.05)]}
    problem = Problem(system=System([lambda x: 0.5 - x]), period=1, goal=Goal("stay"), **sets)
    controller = controller_on(problem.grid([2, 1]), "stay", [0, -1], [0, np.inf], 1)
    runs = jaxsl.simulate(controller, problem, starts=[[0.2, 0.2], start], periods=1)
    assert_tidy(str(runs))
    assert list(runs.reasons) == [1] and reason in " ".join(str(runs).split())
    for nearby in re.findall(r"nearby is x1 = (\S+), x2 = (\S+)\.", runs.reasons[1]):
        assert controller.plan(list(map(float, nearby))) >= 0
