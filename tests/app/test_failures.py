"""Exit status 1 is a verdict and nothing else, and a finished proof survives whatever follows it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsl
from jaxsl.app.cli.painter import Painter

LAG = Path(__file__).parents[1] / "fixtures" / "sweeps" / "lag.toml"


@pytest.fixture
def folder(tmp_path):
    """Holds the plot of an earlier controller."""
    (tmp_path / "o").mkdir()
    (tmp_path / "o" / "plot.png").write_text("earlier")
    return tmp_path / "o"


@pytest.fixture
def shadow(environment, tmp_path):
    """Puts this code in the place of a package, for child processes."""
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(tmp_path), environment.get("PYTHONPATH")]))
    return lambda package, code: (tmp_path / f"{package}.py").write_text(code)


def assert_proof_alone(folder):
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["controller.npz", "summary.json"]
    assert jaxsl.load_controller(folder / "controller.npz").verdict == "proved"


def test_no_plot_leaves_no_earlier_plot(call, folder):
    status, output, _ = call("synth", LAG, "--out", "o", "--no-plot")
    assert status == 0 and "plot.png" not in output
    assert_proof_alone(folder)


@pytest.mark.parametrize("failure", [ValueError("no such font"), MemoryError(), OSError(28, "No space left")])
def test_a_failing_plot_is_a_warning(failure, call, folder, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr("matplotlib.figure.Figure.draw", fail)
    status, output, error = call("synth", LAG, "--out", "o", "--json")
    assert (status, json.loads(output)["verdict"]) == (0, "proved") and "plot failed" in error
    assert_proof_alone(folder)


def test_a_process_killed_in_its_plot_has_saved_and_reported_the_proof(run, shadow, folder):
    shadow("matplotlib", "import os; os.kill(os.getpid(), 9)")
    finished = run("synth", LAG, "--out", "o", "--json")
    assert finished.returncode == -9 and json.loads(finished.stdout)["verdict"] == "proved"
    assert_proof_alone(folder)


@pytest.mark.parametrize("failure", [KeyError("x"), EOFError(), BrokenPipeError(32, "Broken pipe")])
def test_an_unexpected_error_is_no_verdict(failure, call, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr("jaxsl.app.synthesis.synthesize", fail)
    status, output, error = call("synth", LAG)
    assert (status, output) == (2, "") and error.splitlines()[-1].startswith("error:")


@pytest.mark.parametrize("package", ["click", "jax"])
def test_a_broken_installation_is_no_verdict(package, run, shadow):
    shadow(package, "import something_missing")
    finished = run("synth", LAG)
    assert finished.returncode == 2 and "missing or broken" in finished.stderr


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["synth", LAG], 0), (["examples"], 0), (["--help"], 0), (["examples", "none"], 2), (["--no-such-option"], 2)],
    ids=["synth", "examples", "help", "bad input", "bad option"],
)
def test_closed_pipes_change_no_exit_status(arguments, status, tmp_path, environment):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        command = [sys.executable, "-m", "jaxsl", *arguments]
        assert subprocess.run(command, cwd=tmp_path, env=environment, stdout=pipe, stderr=pipe).returncode == status


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
@pytest.mark.parametrize(
    ("line", "status"), [("examples >&- 2>&-", 0), ("examples >/dev/full", 2), ("examples none 2>/dev/full", 2)]
)
def test_streams_that_are_missing_or_full(line, status, environment):
    environment.pop("PYTHONUNBUFFERED", None)
    command = ["bash", "-c", f'"$0" -m jaxsl {line}', sys.executable]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == status and "Traceback" not in finished.stderr


def test_commands_import_only_what_they_use(run, environment):
    environment["PYTHONPROFILEIMPORTTIME"] = "1"

    def imported(*arguments):
        finished = run(*arguments)
        assert finished.returncode == 0
        return {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}

    assert not {"numpy", "jax", "filelock"} & imported("examples")
    modules = imported("synth", LAG, "--out", "o", "--no-plot")
    assert "jax" in modules and not {"matplotlib", "scipy", "optax", "rich"} & modules
    assert not {"jax", "matplotlib"} & imported("export", "o", "--out", "o.c")


@pytest.mark.parametrize("terminal", [False, True])
def test_an_error_fits_a_terminal_and_is_one_line_in_a_log(terminal, call, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    status, _, error = call("examples", "none")
    lines = error.splitlines()
    assert status == 2 and error.startswith("error: ") and "vehicle" in error
    assert max(map(len, lines)) <= 80 if terminal else len(lines) == 1


def test_a_plot_never_lands_beside_another_runs_controller(call, folder, monkeypatch):
    paint = Painter.png

    def overtaken(*arguments):
        jaxsl.load_controller(Path(__file__).parents[1] / "fixtures" / "format-2-grid.npz").save("o/controller.npz")
        return paint(*arguments)

    monkeypatch.setattr(Painter, "png", overtaken)
    status, output, error = call("synth", LAG, "--out", "o")
    assert status == 0 and "Another run has replaced" in error and "plot.png" not in output
    assert sorted(os.listdir(folder)) == ["controller.npz", "summary.json"]
