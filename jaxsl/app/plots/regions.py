"""The scene of a controller: slices of the states, coloured by verdict, promise and mode, with sets and runs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsl.app import report
from jaxsl.app.plots import layers, shapes, slices, tracks
from jaxsl.app.plots.artists import is_curve
from jaxsl.app.plots.figures import label
from jaxsl.app.plots.scene import Numbers, Panel, Scene, Shape, Track
from jaxsl.app.plots.slices import Slice, Wish
from jaxsl.app.simulation.record import Simulation
from jaxsl.controller.lookup import Controller
from jaxsl.model import words
from jaxsl.model.claim import Claim
from jaxsl.model.problem import Problem

Preview: TypeAlias = Callable[[Scene], None]

_MOST_PANELS = 6


class Subject(NamedTuple):
    """What is known of a controller. A result adds what is impossible and the witness, and a simulation its runs."""

    claim: Claim
    controller: Controller
    impossible: np.ndarray | None = None
    witness: np.ndarray | None = None
    runs: Simulation | None = None
    simulates: bool = True
    """Whether runs may be made for the picture."""


def scene(subject: Subject, wish: Wish, show: Any = None, preview: Preview | None = None) -> Scene:
    """One panel for each layer of the main slice, of which the first has the runs. Then the other slices."""
    problem, controller, impossible, witness, runs, simulates = subject
    assert isinstance(problem, Problem)
    makers = layers.makers(problem, controller, impossible)
    view, *others = slices.chosen(problem, controller, wish, witness if runs is None else runs.states[0, 0])
    names = layers.usual(view) if show is None else layers.requested(show, list(makers))
    flat = len(view.plane) > 1
    if timed := not flat and names[0] == "verdict":  # Time runs upwards, so the runs set the panel's height.
        runs = runs or (tracks.some_runs(problem, view) if simulates else None)
        view = dataclasses.replace(view, height=problem.period * max(runs.modes.shape[1], 1) if runs else 1.0)
    first, *rest = _panels(problem, view, [makers[name](view) for name in names], witness, names)
    for other in others[: _MOST_PANELS - len(names)] if show is None else ():
        held = [axis for axis in view.plane if axis in other.hidden]
        heading = f"{' and '.join(label(controller.states[axis], 12) for axis in other.plane)}, at {other.values(held)}"
        heading += "; the rest as above" * (len(held) < len(other.hidden))
        (panel,) = _panels(problem, other, [(heading, makers["verdict"](other)[1])], witness, ["verdict"])
        named = {shape.role for earlier in (first, *rest) for shape in earlier.shapes}
        rest.append(panel._replace(keyed=any(shape.role not in named for shape in panel.shapes)))

    def with_runs(lines: tuple[Track, ...] = (), note: str = "") -> Scene:
        labels = (first.labels[0], "time") if timed and lines else first.labels
        panel = first._replace(tracks=(*lines, *first.tracks), labels=labels, keyed=not is_curve(first))
        return Scene(title(subject), "; ".join(filter(None, [view.place, note])), [panel, *rest])

    if flat and runs is None and simulates:
        if preview is not None and view.served.any():
            preview(with_runs(*tracks.placeholders(view)))
        runs = tracks.some_runs(problem, view)
    return with_runs(*tracks.in_slice(problem, view, runs)) if runs and (flat or timed) else with_runs()


def _panels(
    problem: Problem, view: Slice, coloured: list[layers.Layer], witness: np.ndarray | None, names: Sequence[str]
) -> list[Panel]:
    sets, texts, marks = shapes.of_problem(problem, view), shapes.region_names(problem, view), witness_in(view, witness)
    panels = []
    for name, (heading, layer) in zip(names, coloured, strict=True):
        if len(view.plane) == 1 and isinstance(layer, Numbers):
            panels.append(view.panel(heading, layer, keyed=False))
        else:
            borders = shapes.tile_borders(view) if name == "verdict" else ()
            if name == "probability" and view.served.any():
                borders = (Shape("edge of the proved", [], [view.served]),)
            panels.append(view.panel(heading, layer, shapes=(*borders, *sets), tracks=marks, texts=texts, keyed=False))
    return panels


def witness_in(view: Slice, witness: np.ndarray | None) -> tuple[Track, ...]:
    """The witness's mark, if it lies in the slice."""
    if witness is None or view.memory:
        return ()
    near = np.array(view.controller.partition.brought_in(witness)[0])
    tolerance = 1e-9 * view.controller.partition.box.widths
    if np.any((np.abs(near - view.through) > tolerance)[view.hidden]):
        return ()
    return (Track("witness", np.array([[*near[list(view.plane)], 0.0][:2]])),)


def title(subject: Subject) -> str:
    controller = subject.controller
    share = f"{words.percent(controller.partition.share(controller.served))} of the states"
    if controller.verdict == "proved" and subject.claim.start_set is None:
        outcome = f"proved from {share}"
    elif controller.verdict == "proved":
        outcome = f"proved from the start set, and from {share}"
    else:
        outcome = f"{controller.verdict}; {share} {'are proved' if controller.rigorous else 'pass the check'}"
    risk = "" if controller.risk is None else f", at a risk of {controller.risk:g}"
    return f"{label(controller.name)} ({report.goal_in_words(subject.claim)}{risk}): {outcome}"
