"""The parser, against Python's and against noise."""

import math

import numpy as np
import pytest

import jaxsl
from jaxsl.model.files import expressions
from jaxsl.model.files.scope import Scope


def value(text):
    return expressions.parse(text, Scope({"x": 3.0, "pi": math.pi}), "here")


def test_precedence_agrees_with_python():
    generator = np.random.default_rng(0)
    for _ in range(500):
        atoms = generator.choice(["2", "x", "0.5", "-x", "(1 - x/7)", "max(x, 2, 1)", "-1e-1", "+x"], 4)
        text = "".join(map("".join, zip(atoms, [*generator.choice(["+", "-", "*", "/", "**"], 3), ""], strict=True)))
        try:
            expected = eval(text, {"x": 3.0})
        except (OverflowError, ZeroDivisionError):
            continue
        assert value(text) == value(text.replace("**", "^")) == pytest.approx(expected, rel=1e-12), text
    assert (value("-x²"), value("x⁻¹"), value("2 ÷ 4 × x"), value("atan2(1,1)")) == (-9, 1 / 3, 1.5, math.pi / 4)


def test_fuzzed_expressions_parse_or_are_input_errors():
    generator, parsed = np.random.default_rng(0), 0
    pieces = [*"x12.e+-*/^(),²⁻π−× \0'٣_", "sin(", "max(", "atan2(", "**", "1e999", ">=", "pi", "\ud800"]
    pieces += [*"<=[];%|&!°t", "if(", "interp(", "np.", " not ", " and ", "last(", " ms", "x(1)"]
    for _ in range(10_000):
        try:
            parsed += isinstance(
                value("".join(pieces[i] for i in generator.integers(len(pieces), size=generator.integers(8)))), float
            )
        except jaxsl.InputError as error:
            assert str(error).startswith("here, at character")
    assert parsed > 100
