import jax
import numpy as np
import pytest

import jaxsl

SPRING = """states = ["x1", "x2"]
period = 0.1

[parameters]
m = 2

[inputs]
u = [0, 1]

[dynamics]
x1 = "x2"
x2 = "u - x1"

[safe]
x1 = [-1, 1]
x2 = [-1, 1]

[goal]
kind = "stay"
"""


@pytest.fixture
def load(tmp_path):
    def load(content, overrides=()):
        (tmp_path / "p.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxsl.load_problem(tmp_path / "p.toml", overrides)

    return load


@pytest.fixture
def spring(load):
    """Loads a small problem, after replacing each `old` by the `new` that follows it."""

    def spring(*edits, overrides=()):
        text = SPRING
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        return load(text, overrides)

    return spring


@pytest.fixture
def rates():
    """The rates of a problem's last mode, at each of some states."""

    def rates(problem, *states):
        with jax.enable_x64(True):
            return np.array(jax.vmap(problem.system.field(problem.system.modes - 1))(np.array(states, float)))

    return rates
