"""Characters that hide, or that reorder what follows, reach no reader."""

import dataclasses
import json
from pathlib import Path

import pytest
from matplotlib.text import Text

import jaxsl

LAG = Path(__file__).parents[1] / "fixtures" / "sweeps" / "lag.toml"
HIDDEN = "\u202e\u2066\u200f\u061c\u200b\u200d\u2060\ufeff\xad\u034f\u3164\ufe0f\U000e0041"


@pytest.mark.parametrize("key", ["name", "states", "unknown"])
def test_the_terminal(key, call):
    value = json.dumps(f"é{HIDDEN}\u2028z", ensure_ascii=False)
    _, output, error = call("synth", LAG, "--no-plot", "--set", f"{key}={value}", "--out", f"o{HIDDEN}")
    assert output + error and not set(HIDDEN + "\u2028") & set(output + error)
    assert key != "name" or f"é{'?' * (len(HIDDEN) + 1)}z" in output


def test_reports_exports_and_plots(tmp_path):
    system = jaxsl.System({f"up{HIDDEN}": lambda x: 1 - x, f"down{HIDDEN}": lambda x: -1 - x})
    problem = dataclasses.replace(jaxsl.load_problem(LAG), system=system, name=f"lag{HIDDEN}", states=[f"x{HIDDEN}"])
    result = jaxsl.synthesize(problem)
    runs = jaxsl.simulate(result.controller, problem, runs=2, periods=2)
    texts = [str(result), str(runs), str(jaxsl.verify(result.controller, workers=1))]
    for subject in (result, runs):
        texts.append(" ".join(text.get_text() for text in jaxsl.plot(subject).findobj(Text)))
    for name in ("table.csv", "table.c"):
        result.controller.export(tmp_path / name)
        texts.append((tmp_path / name).read_text("utf-8-sig"))
    assert [set(HIDDEN) & set(text) for text in texts] == [set()] * len(texts)
    assert f"x{'?' * len(HIDDEN)}_low" in texts[-2]
