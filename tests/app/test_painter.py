"""The plot is the same, whichever process paints it and in however many goes."""

import io
import sys

import numpy as np
import pytest
from PIL import Image

from jaxsl.app.cli.painter import Painter
from jaxsl.app.plots import figures, painting
from jaxsl.app.plots.entry import scene_of
from jaxsl.app.plots.painting import Easel


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))


@pytest.fixture(scope="module")
def scenes(two_tank):
    """The draft, the whole scene, and its picture."""
    drafts = []
    scene = scene_of(two_tank, preview=drafts.append)
    scene, draft = (one._replace(panels=one.panels[:1]) for one in (scene, *drafts))
    return draft, scene, pixels(figures.png(painting.paint(scene)))


@pytest.mark.parametrize("fate", ["lives", "dies early", "dies late"])
def test_another_process_paints_it_or_else_this_one(fate, scenes, monkeypatch):
    (draft, scene, expected), painter = scenes, Painter()
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "matplotlib")
        patch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
        painter.start()
    process = painter.process
    if fate == "lives":
        monkeypatch.delattr(Easel, "png")
    elif fate == "dies early":
        process.kill()
    painter.preview(draft if fate != "dies late" else None)
    found = pixels(painter.png(scene))
    painter.close()
    assert process.poll() is not None and np.mean(found != expected) < 1e-4


def test_runs_that_change_the_caption_are_painted_anew(scenes):
    (draft, scene, expected), easel = scenes, Easel()
    easel.prepare(draft._replace(caption="another"))
    assert np.mean(pixels(easel.png(scene)) != expected) < 1e-4
