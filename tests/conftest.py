"""What all tests share. Compiling takes most of their time, so within a run no process compiles what another has."""

import gc
import os
import subprocess
import sys

import jax
import pytest

import jaxsl
from jaxsl.numerics.precision import standard_rules

pytest_plugins = ["compiling"]


@pytest.fixture(scope="session", autouse=True)
def cache_home(tmp_path_factory):
    """One folder for the whole run, which begins empty."""
    own = tmp_path_factory.getbasetemp()
    home = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    (home / "jaxsl").mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(home / "jaxsl"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return home


@pytest.fixture(autouse=True)
def short_searches_of_the_heap():
    """Each call of jaxsl searches the heap for JAX's copies of arrays. What earlier tests left there is set aside."""
    yield
    with standard_rules():  # JAX forgets its copies, so later searches need not find them.
        gc.collect()
    gc.freeze()


@pytest.fixture
def environment(cache_home, compile_options):
    """For child processes: they share compiled code, keep their bytecode, and leave the user's cache alone."""
    inherited = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    flags = " ".join(f"--{name}={str(value).lower()}" for name, value in compile_options.items())
    return inherited | {"XDG_CACHE_HOME": str(cache_home), "JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}


@pytest.fixture
def run(tmp_path, environment):
    """Runs the command line in a process of its own, in an empty folder."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "jaxsl", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, **options)

    return run


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, which is quicker. Gives the exit status, stdout and stderr."""
    from jaxsl.app.cli import main, runtime

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start", lambda **_: None)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main.main(list(map(str, arguments)))
        return (stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def two_tank():
    return jaxsl.synthesize(jaxsl.load_problem("two-tank"))


@pytest.fixture(scope="session")
def dcdc():
    return jaxsl.synthesize(jaxsl.load_problem("dcdc"))
