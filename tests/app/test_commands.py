"""The commands: their output, their exit statuses, and what they leave on disk when something goes wrong."""

import errno
import json
import os
import signal
import subprocess
import sys

import pytest
from PIL import Image

import jaxsl
from jaxsl.model.files.examples import examples
from jaxsl.runtime.atomic import write_files


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_synth_as_a_process(run, tmp_path):
    finished = run("synth", "two-tank", "--out", "o", "--json")
    summary = json.loads(finished.stdout)
    assert (finished.returncode, summary["verdict"], summary["witness"]) == (0, "proved", None)
    assert summary == json.loads((tmp_path / "o" / "summary.json").read_text())
    assert sum(summary[f"{kind}_cells"] for kind in ("proved", "impossible", "undecided")) == summary["total_cells"]
    assert set(contents(tmp_path / "o")) == {"controller.npz", "summary.json", "plot.png"}
    assert Image.open(tmp_path / "o" / "plot.png").size[0] > 500
    report = json.loads(run("simulate", "o/controller.npz", "--json").stdout)
    assert report["violations"] == 0 and report["smallest_margin"] > 0


def test_other_verdicts_exit_with_1(call, tmp_path):
    status, output, _ = call("synth", "two-tank", "--set", "period=0.1")
    assert status == 1 and "refuted" in output and "witness" in output
    status, output, _ = call("simulate", "out/two-tank", "--json", "--periods", "5")
    assert (status, json.loads(output)["violations"]) == (0, 0)
    assert call("simulate", "out/two-tank", "--start", "-9,9")[0] == 1


def test_the_user_chooses_the_slice(call, two_tank, tmp_path):
    two_tank.controller.save(tmp_path / "controller.npz")
    assert call("plot", ".", "--out", "a.svg", "--plane", "x2", "--at", "x1=-0.25", "--show", "valve1,value")[0] == 0
    assert all(f"<!-- {text}" in (tmp_path / "a.svg").read_text() for text in ("at x1 = -0.25", "valve1 chosen", "x2"))


def test_examples(call):
    assert call("examples", "dcdc")[:2] == (0, examples()["dcdc"])
    assert [line.split()[0] for line in call("examples")[1].splitlines()] == list(examples())


def test_help_and_version(call):
    assert call("--version") == (0, f"jaxsl {jaxsl.__version__}\n", "")
    status, output, _ = call("-h")
    assert status == 0 and "sweep" in output and "..." not in output.partition("Commands")[2]
    assert call() == (2, "", output) and "--time-limit SECONDS" in call("synth", "--help")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("synth two-tanks", "Did you mean 'two-tank'"),
        ("synth .", "Cannot read"),
        ("synth two-tank --set goal.step=3", "Did you mean 'steps'"),
        ("synth two-tank --cells 30000", "would fit"),
        ("synth two-tank --cells 100000", "int32"),
        ("synth dcdc --cells 20000", "int32"),
        ("synth two-tank --cells 1e300", "whole number"),
        ("synth two-tank --cells 2000 --memory-limit 0.5", "memory limit"),
        ("synth two-tank --cells 0", "whole number"),
        ("synth two-tank --cells 4,4,4", "one per state"),
        ("synth two-tank --cells many", "--cells"),
        ("synth two-tank --substeps 0", "substeps"),
        ("synth two-tank --method papre", "Did you mean 'paper'"),
        ("synth dcdc --method paper", "no method"),
        ("synth two-tank --device abacus", "no 'abacus' device"),
        ("synth two-tank --time-limit nan", "time limit"),
        ("synth two-tank --set dynamics.x1=sqrt(x1)", "undefined"),
        ("synth two-tank --out o/plot.png/deeper", "not a folder"),
        ("synth two-tank --plane x1,x3", "no state"),
        ("synth vehicle --at heading=9", "outside the safe range"),
        ("synth vehicle --at heading", "heading=0.5"),
        ("synth vehicle --at heading=north", "'north'"),
        ("synth vehicle --at heading=1 --no-plot", "for the plot"),
        ("simulate o --plane x,y", "Add --plot"),
        ("plot o --out o/plot.png", "truncated"),
        ("simulate o/controller.npz", "truncated"),
        ("simulate nowhere.npz", "Cannot read"),
        ("export o/controller.npz --to c --out o/plot.png", "truncated"),
        ("export o --to c --out o/controller.npz", "would be lost"),
        ("syth two-tank", "Did you mean 'synth'"),
        ("synth two-tank --cels 3", "Did you mean '--cells'"),
        ("synth two-tank --seed -x", "--seed"),
        ("synth two-tank dcdc", "dcdc"),
        ("export o", "--out"),
        ("export o --out", "--out"),
        ("examples tank", "no example"),
    ],
)
def test_bad_input_is_one_message_and_harms_nothing(arguments, message, call, tmp_path):
    (tmp_path / "o").mkdir()
    for name in ("controller.npz", "summary.json", "plot.png"):
        (tmp_path / "o" / name).write_text("earlier")
    before, extra = (
        contents(tmp_path / "o"),
        ["--out", "o"] * (arguments.startswith("synth") and "--out" not in arguments),
    )
    status, output, error = call(*arguments.split(), *extra)
    assert (status, output, error.count("\n")) == (2, "", 1) and message in error
    assert contents(tmp_path / "o") == before and os.listdir(tmp_path) == ["o"]


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_earlier_output(failure, status, call, tmp_path, monkeypatch):
    call("synth", "dcdc", "--cells", "8", "--out", "o")
    before = contents(tmp_path / "o")

    def half_a_controller(file, *_):
        file.write(b"half")
        raise failure

    monkeypatch.setattr("jaxsl.controller.archive.write", half_a_controller)
    assert call("synth", "dcdc", "--cells", "9", "--out", "o")[0] == status
    assert len(before) == 3 and contents(tmp_path / "o") == before


def test_ctrl_c_between_renames_waits_for_the_last(tmp_path, monkeypatch):
    replace = os.replace
    monkeypatch.setattr("pathlib.Path.replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write_files({tmp_path / name: lambda file: file.write(b"new") for name in "ab"})
    signal.signal(signal.SIGINT, previous)
    assert contents(tmp_path) == {"a": b"new", "b": b"new"}


def test_names_stay_text_in_plots_and_on_the_terminal(call, tmp_path):
    name = "$\\undefined{ [bold]Ж \x1b[2J$"
    status, output, error = call("synth", "dcdc", "--cells", "8", "--set", f"name={json.dumps(name)}", "--out", "o")
    assert status in (0, 1) and "[bold]Ж ?[2J$" in output and "warning" not in error
    assert jaxsl.load_controller(tmp_path / "o" / "controller.npz").name == name


def test_progress_is_reported():
    calls = []
    jaxsl.synthesize(jaxsl.load_problem("dcdc"), progress=lambda *call: calls.append(call))
    shares = [share for stage, share in calls if stage.endswith("tables") and share is not None]
    assert len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize("moment", ["importing", "writing"])
def test_ctrl_c_ends_the_process_at_once_and_cleanly(moment, tmp_path, environment):
    hook = {
        "importing": "sys.addaudithook(lambda event, args: event == 'import' and args[0] == 'jaxlib' and stop())",
        "writing": "from jaxsl.controller import archive; archive.write = lambda f, *_: (f.write(b'half'), stop())",
    }
    code = f"""
import os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
import jaxsl.__main__, jaxsl.app.cli.main
def stop():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.2)
    if "{moment}" == "writing":  # The first one lets a result be saved.
        os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)
def run(run=jaxsl.app.cli.main.main):
    {hook[moment]}
    run(["synth", "dcdc", "--cells", "8", "--out", "."])
jaxsl.app.cli.main.main = run
jaxsl.__main__.main()
"""
    (tmp_path / "controller.npz").write_text("earlier")
    finished = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
    assert finished.returncode == 130 and b"Traceback" not in finished.stderr
    assert contents(tmp_path) == {"controller.npz": b"earlier"}
