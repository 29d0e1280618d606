"""Paints a scene in two goes, first all but its runs, and does so for another process."""

import gc
import io
import os
import pickle
import signal
import sys
from typing import Any

import numpy as np

from jaxsl.app.plots import artists, figures, fonts, painting
from jaxsl.app.plots.scene import Numbers, Panel, Scene, Shape, Track

_STOCK = 8
"""Axes enough for six panels and two colour bars."""


class Easel:
    def __init__(self, stock: int = 0) -> None:
        self.blank: Any = painting.blank(stock)
        self.draft: Scene | None = None
        self.canvas: Any = None
        self.missing = ""
        """The characters that no font could draw."""

    def prepare(self, draft: Scene) -> None:
        """Paint all but the tracks of the first panel, of which only the roles need be known."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        self.draft, self.canvas = draft, FigureCanvasAgg(painting.paint(draft, figure=self.blank))
        self.blank, self.missing = None, fonts.supply(self.canvas.figure)
        for line in self.canvas.figure.axes[0].lines:
            line.set_visible(not line.get_gid())
        figures.quietly(self.canvas.draw)

    def png(self, scene: Scene) -> bytes:
        """`scene` is the draft with its runs. If those change anything else, it is painted anew."""
        from PIL import Image

        if self.draft is None or _surroundings(self.draft) != _surroundings(scene):
            self.prepare(scene)
        axes = self.canvas.figure.axes[0]
        for line in sorted(artists.draw_tracks(axes, scene.panels[0]), key=lambda line: line.get_zorder()):
            axes.draw_artist(line)
        image = Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")
        image.save(file := io.BytesIO(), "PNG", compress_level=2)
        return file.getvalue()


def _surroundings(scene: Scene) -> tuple[Any, ...]:
    """What runs can change besides their own lines."""
    first = scene.panels[0]
    return scene.caption, len(scene.panels), first.title, first.labels, first.extent, artists.key_names(first)


def serve() -> None:
    """Read scenes from standard input, each with whether it is final, and write the final one's PNG and `missing`."""
    if hasattr(signal, "pthread_sigmask"):  # The command line blocks these, and that is inherited.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGTERM})
    gc.disable()
    with open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # Whatever a library prints must not end up in the picture.
        Easel().png(_rehearsal())
        easel, final = Easel(_STOCK), False
        while not final:
            scene, final = pickle.load(sys.stdin.buffer)
            if not final:
                easel.prepare(scene)
        pickle.dump((easel.png(scene), easel.missing), answers)
    os._exit(0)


def _rehearsal() -> Scene:
    """A small scene, to load the fonts and modules that any needs."""
    points = np.eye(2)
    shapes, tracks = (Shape("target", [points], []),), (Track("runs", points), Track("start", points))
    panel = Panel("", ("x", "y"), (0, 1, 0, 1), (False, False), Numbers(points, "viridis", (0, 1)), shapes, tracks)
    return Scene("title", "caption", [panel])
