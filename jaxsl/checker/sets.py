"""Boxes of states, periodic axes, and whether a box lies in a set.

An answer about a box is True if it holds for every state in it, False if it holds for none, and otherwise None.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from flint import arb

from jaxsl.checker.graphs import Graph, Program
from jaxsl.checker.numbers import Span, down, up

Box: TypeAlias = Sequence[Span]
Answer: TypeAlias = bool | None


def every(answers: Iterable[Answer]) -> Answer:
    result: Answer = True
    for answer in answers:
        if answer is False:
            return False
        result = result and answer
    return result


def agreed(answers: Iterable[Answer]) -> Answer:
    """The answer for a box, from those for its pieces."""
    return distinct.pop() if len(distinct := set(answers)) == 1 else None


def decided(certainly: Any, never: Any) -> Answer:
    return True if certainly else False if never else None


def negated(answer: Answer) -> Answer:
    return None if answer is None else not answer


def widened(box: Box, errors: Box) -> Box:
    pairs = zip(box, errors, strict=True)
    return [(down(arb(a) + e[0]), up(arb(b) + e[1])) if any(e) else (a, b) for (a, b), e in pairs]


def halves(box: Box, axis: int, last: float, first: float) -> list[Box]:
    """The box up to `last` along the axis, and from `first` on."""
    return [[*box[:axis], half, *box[axis + 1 :]] for half in ((box[axis][0], last), (first, box[axis][1]))]


def bisected(box: Box, axis: int) -> list[Box]:
    return halves(box, axis, middle(box)[axis][0], middle(box)[axis][0])


def middle(box: Box) -> Box:
    return [(min(max(low / 2 + high / 2, low), high),) * 2 for low, high in box]


def clipped(box: Box, walls: Box) -> Box:
    """The nearest state within the walls, for each state of the box."""
    return [(min(max(a, low), high), max(min(b, high), low)) for (a, b), (low, high) in zip(box, walls, strict=True)]


def within(box: Box, outer: Box) -> bool:
    return all(low <= a and b <= high for (a, b), (low, high) in zip(box, outer, strict=True))


class Space:
    """The range of each state. Two states that differ by whole turns of the periodic ones are the same state."""

    def __init__(self, box: Box, periodic: Sequence[bool]) -> None:
        self.box = box
        self.turns = {axis: arb(box[axis][1]) - box[axis][0] for axis, wraps in enumerate(periodic) if wraps}

    def narrowed(self, box: Box, other: Box) -> Box:
        """The box, cut down to another that it meets, along the axes that are not periodic."""
        return [box[axis] if axis in self.turns else span for axis, span in enumerate(clipped(other, box))]

    def turned(self, span: Span, axis: int, toward: float, beside: int = 1) -> list[tuple[Span, arb]]:
        """The span less the whole turns that bring it nearest to a place, and less a few more and fewer."""
        turn = self.turns[axis]
        nearest = round((span[0] / 2 + span[1] / 2 - toward) / float(turn))
        shifts = [count * turn for count in range(nearest - beside, nearest + beside + 1)]
        return [((down(span[0] - shift), up(span[1] - shift)), shift) for shift in shifts]

    def pieces(self, box: Box, axes: Iterable[int]) -> list[tuple[Box, dict[int, arb]]]:
        """Boxes with those axes in their range, which hold all the states of `box`, and what was taken off each."""
        options = {}
        for axis in (axis for axis in axes if axis in self.turns):
            (low, high), (bottom, top) = box[axis], self.box[axis]
            if high - low > top - bottom or max(-low, high) > 2**40 * (top - bottom):
                options[axis] = [((bottom, top), arb.nan())]
            elif not bottom < low <= high < top:
                copies = self.turned((low, high), axis, bottom / 2 + top / 2, 2)
                options[axis] = [
                    ((max(a, bottom), min(b, top)), by) for (a, b), by in copies if a <= top and b >= bottom
                ]
        chosen = (dict(zip(options, picks, strict=True)) for picks in itertools.product(*options.values()))
        return [
            ([picks[i][0] if i in picks else span for i, span in enumerate(box)], {i: picks[i][1] for i in picks})
            for picks in chosen
        ]


class Region:
    """A closed box or ball, cut down to where each of some functions is at least 0."""

    def __init__(self, data: dict[str, Any], space: Space) -> None:
        self.space, self.radius, size = space, data.get("radius"), len(space.box)
        if set(data) not in ({"box", "where"}, {"center", "radius", "where"}):
            raise ValueError("a set is neither a box nor a ball")
        if "box" in data:
            self.bounds = [(float(low), float(high)) for low, high in data["box"]]
        else:
            self.center = list(map(float, data["center"]))
            self.bounds = [(down(arb(x) - self.radius), up(arb(x) + self.radius)) for x in self.center]
        if len(self.bounds) != size or not all(low <= high for low, high in self.bounds):
            raise ValueError("a set is empty, or has the wrong number of states")
        self._sides = [(i, *span) for i, span in enumerate(self.bounds) if span != (-math.inf, math.inf)]
        if any(i in space.turns and not high - low < math.inf for i, low, high in self._sides):
            raise ValueError("a set bounds a periodic state on one side")
        self.graphs = [Graph(graph, 1, {"state": size}) for graph in data["where"]]
        self.is_box = self.radius is None and not self.graphs
        self._conditions = [(Program(graph, (), (), on_balls=False), graph.reads) for graph in self.graphs]

    def holds(self, box: Box) -> Answer:
        inside = self._in_box(box) if self.radius is None else self._in_ball(box)
        if inside is False or not self._conditions:
            return inside
        return every([inside, *(self._meets(box, *condition) for condition in self._conditions)])

    def _copies(self, box: Box, axis: int, toward: float) -> list[Span]:
        return (
            [piece for piece, _ in self.space.turned(box[axis], axis, toward)]
            if axis in self.space.turns
            else [box[axis]]
        )

    def _in_box(self, box: Box) -> Answer:
        answer: Answer = True
        for axis, low, high in self._sides:
            if axis not in self.space.turns and (box[axis][0] > high or box[axis][1] < low):
                return False
            inside = meets = False
            for a, b in self._copies(box, axis, low / 2 + high / 2):
                inside, meets = inside or low <= a and b <= high, meets or a <= high and b >= low
            if not meets:
                return False
            answer = answer if inside else None
        return answer

    def _in_ball(self, box: Box) -> Answer:
        nearest = farthest = arb(0)
        for axis, x in enumerate(self.center):
            copies = self._copies(box, axis, x)
            nearest += arb(min(max(down(arb(a) - x), down(arb(x) - b), 0.0) for a, b in copies)) ** 2
            farthest += arb(min(max(up(arb(x) - a), up(arb(b) - x)) for a, b in copies)) ** 2
        return decided(farthest <= arb(self.radius) ** 2, nearest > arb(self.radius) ** 2)

    def _meets(self, box: Box, condition: Program, reads: Iterable[int]) -> Answer:
        values = (condition(piece)[0] for piece, _ in self.space.pieces(box, reads))
        return agreed(None if low < 0 <= high else low >= 0 for low, high in values)
