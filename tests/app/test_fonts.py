"""A name is drawn with a font that has its characters, or else the user is told."""

import dataclasses
import json
import warnings
from pathlib import Path

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import jaxsl

LAG = Path(__file__).parents[1] / "fixtures" / "sweeps" / "lag.toml"
RARE = "\U0003fff0"
"""Among the Chinese characters, and in no real font."""


@pytest.fixture
def new_font(tmp_path, monkeypatch):
    """A font with that one character, installed after Matplotlib made its list."""
    pen, builder, names = TTGlyphPen(None), FontBuilder(1000), [".notdef", "rare"]
    pen.moveTo((0, 0)), pen.lineTo((400, 800)), pen.lineTo((800, 0)), pen.closePath()
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap({ord(RARE): "rare"})
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Rare", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "rare.ttf")
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "rare.ttf")])


def test_an_installed_font_is_found_and_serves_later_drawings_too(new_font, tmp_path):
    result = jaxsl.synthesize(dataclasses.replace(jaxsl.load_problem(LAG), name=RARE, states=[f"x{RARE}"]))
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of each box that it draws.
        for axes in (None, Figure().add_subplot()):
            jaxsl.plot(result, ax=axes).savefig(tmp_path / "plot.png")


def test_without_one_each_command_warns_once(run, call, tmp_path):
    (tmp_path / "s.toml").write_text(f"problem = {json.dumps(str(LAG))}\nvalues.name = ['{RARE}', 'b']", "utf-8")
    errors = [run("synth", LAG, "--set", f"name={RARE}", "--out", "o", encoding="utf-8").stderr]
    errors += [call(*words)[2] for words in (("plot", "o", "--out", "p.svg"), ("sweep", "s.toml", "--out", "s"))]
    assert [(error.count("warning"), "fonts-noto-cjk" in error) for error in errors] == [(1, True)] * 3
