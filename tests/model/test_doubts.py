"""Where a file has two readings, the user is shown the one that was taken."""

import dataclasses
import json
import warnings

import numpy as np
import pytest

import jaxsl


@pytest.mark.parametrize(
    ("old", "new", "read", "other"),
    [
        ("[0, 1]", "[0, 0,1]", "inputs.u is read as the 3 values [0, 0, 1]", "[0, 0.1]"),
        ("[0, 1]", "[-1,5, 2,5];", "[-1, 5, 2, 5]", "[-1.5, 2.5]"),
        ("[0, 1]", '["-max(1,2)", 0,5]', "3 values", "0.5]"),
        ("[0, 1]", "[\n  0,  # off, or so\n  2,5,\n]", "[0, 2, 5]", "[0, 2.5]"),
        ("[0, 1]", "[0,0,5,1]", "[0, 0, 5, 1]", "[0, 0.5, 1]"),
        ("[0, 1]", "[0, 1,500]", "[0, 1, 500]", "[0, 1500]"),
        ("m = 2", "table = [0, 1,5]", "parameters.table", "[0, 1.5]"),
        ('"stay"', '"reach"\nsteps = 1\nrisk = 0.1\n[target]\nx1 = [0, 1]\n[noise]\nx1 = [0, 0,1]', "noise.x1", "0.1]"),
        ("m = 2", "period = 2", "is 0.1", "not the 2"),
    ],
)
def test_both_readings_are_named(old, new, read, other, spring):
    with pytest.warns(UserWarning) as caught:
        (warning,) = spring(old, new).warnings
    assert [str(item.message) for item in caught] == [warning] and read in warning and other in warning


@pytest.mark.parametrize(
    "values",
    ["[0,1]", "[ -1,0,1 ]", "[0,0.5,1]", "[0, 0, 1]", "[0,1,2,\n 3,4,5]", '["max(0,1)", 2]', "[0, 1] # 0, 0,1"],
)
def test_plain_lists_get_no_warning(values, spring):
    with warnings.catch_warnings(action="error"):
        spring("[0, 1]", values, '[dynamics]\nx1 = "x2"\nx2 = "u - x1"', "[linear]\nA = [[0,1], [0,0]]\nB = [0,1]")


def test_a_list_that_is_overridden_gets_no_warning(spring):
    assert spring("[0, 1]", "[0, 0,1]", overrides=["inputs.u=[0, 0.1]"]).warnings == ()


def test_the_terminal_and_the_summary_show_the_warning_and_the_modes(call, tmp_path):
    _, out, err = call("synth", "two-tank", "--cells", 10, "--set", "inputs.valve2=[0, 0,1]", "--out", "o")
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert summary["modes"] == 6 and "[0, 0.1]" in summary["warnings"][0] and summary["warnings"][0] in err
    assert "6: valve1 = [0, 1]; valve2 = [0, 0, 1]" in out


def test_a_sweep_file_gets_the_warning_too(tmp_path):
    from jaxsl.app.sweep import plan

    (tmp_path / "s.toml").write_text('problem = "two-tank"\n[values]\nperiod = [1,5, 2,5]')
    with pytest.warns(UserWarning, match=r"values\.period.*\[1\.5, 2\.5\]"):
        plan.read(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("house", "2,048: h1, h2, h3, h4, h5, h6, h7, h8, h9, h10, h11 each [0, 1]"),
        ("pole", "401: u = 401 values from -10 to 10, 0.05 apart"),
        ("boost", "2: closed, open"),
        ("tag-chase", "evader "),
    ],
)
def test_a_report_shows_the_modes_in_few_words(name, words, two_tank):
    assert words in str(dataclasses.replace(two_tank, problem=jaxsl.load_problem(name)))


def test_rows_that_are_not_all_combinations_are_listed_one_by_one(two_tank):
    system = jaxsl.System(lambda x, u: u - x, np.array([[0, 0], [0, 1], [1, 1], [1, 0]]))
    result = dataclasses.replace(two_tank, problem=dataclasses.replace(two_tank.problem, system=system))
    assert "4: u1=0, u2=0; u1=0, u2=1; u1=1, u2=1; u1=1, u2=0" in str(result)
