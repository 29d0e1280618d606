"""Where a box of states can be while a mode is applied.

A period is cut into equal time steps. On each, the rate is J·x + rest, where the ball `rest` holds all that is not
linear: curvature, jumps, uncertain parameters and the disturbance. That equation is solved by a matrix exponential.
At a jump, `rest` holds the rates of both sides and all between them, and so every solution in Filippov's sense.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from flint import arb, arb_mat

from jaxsl.checker.graphs import Graph, Program
from jaxsl.checker.numbers import Span, as_ball, down, joined, on_spans, up
from jaxsl.checker.sets import Answer, Box, Region, Space, clipped, every, negated, widened, within

UNIT = arb(0, 1)
"""The ball from −1 to 1."""


class UnboundedError(Exception):
    """No enclosure was found: the dynamics may be undefined here, or the time steps are too long."""


class Plant(NamedTuple):
    space: Space
    modes: list[tuple[Graph, list[float]]]
    """Each mode's equations, and its inputs."""
    period: float
    discrete: bool
    uncertain: Box
    disturbance: Box
    measurement: Box
    sensor: Box
    """What may be added to a state before it is looked up: the measurement's error, and the rounding of a wrap."""
    safe: Region
    avoid: list[Region]
    fields: dict[int, "Field"]
    """A cache of `field`, by mode."""

    def is_safe(self, box: Box) -> Answer:
        return every([self.safe.holds(box), *(negated(obstacle.holds(box)) for obstacle in self.avoid)])

    def field(self, mode: int) -> "Field":
        return self.fields.get(mode) or self.fields.setdefault(mode, Field(self, *self.modes[mode]))


class Linear(NamedTuple):
    """f(x) + w ∈ matrix·x + rest, for every x of some box, every disturbance w and all uncertain parameters."""

    matrix: tuple[Any, ...]
    rest: arb_mat
    smooth: bool
    """Whether f has a Lipschitz constant on the box."""


class Field:
    """One mode's f. A periodic state is read in its range."""

    def __init__(self, plant: Plant, graph: Graph, inputs: Sequence[float]) -> None:
        self.plant, self.size, self.reads, self.jumps = plant, len(graph.outputs), graph.reads, bool(graph.jumps)
        self.on_balls, self.on_spans = (Program(graph, inputs, plant.uncertain, on_balls=on) for on in (True, False))
        self.disturbance = _column(map(as_ball, plant.disturbance))
        self.curved = graph.curved | graph.reads & plant.space.turns.keys()
        self.shares = 0 < len(self.curved) < self.size and all(
            graph.outputs[i].reads <= self.curved for i in self.curved
        )
        """A guess: whether following a slab (see slabs.py) is as tight as following a box."""
        self.slabs: dict[Any, TimeStep] = {}
        self.affine, self.solvers = None, dict[int, Solver]()
        if not self.curved:
            _, jacobian, value, _ = self.on_balls.expand([arb(0)] * self.size, [arb(0)] * self.size)
            self.affine = Linear(tuple(map(as_ball, jacobian)), _column(map(as_ball, value)) + self.disturbance, True)

    def values(self, box: Box) -> Box:
        """f(x) + w, on the box."""
        rows = zip(*(self.on_spans(piece) for piece, _ in self._pieces(box)), strict=True)
        return widened(list(map(joined, rows)), self.plant.disturbance)

    def _pieces(self, box: Box) -> list[tuple[Box, dict[int, arb]]]:
        return self.plant.space.pieces(box, self.reads)

    def linearised(self, box: Box, *, sharp: bool) -> Linear:
        """With c in the box, and any matrix M: f(x) ∈ M·x + F(c) − M·c + (J − M)·(x − c). See `Program.expand`.

        There J may be the mean slope on the way from c to x, and the first half of that way lies in a box half as wide.
        """
        size, pieces, rests = self.size, self._pieces(box), list[list[arb]]()
        pieces.sort(key=lambda piece: sum(low - high for low, high in piece[0]))  # The widest gives M.
        for piece, shifts in pieces:
            balls = list(map(as_ball, piece))
            point = [x.mid() for x in balls]
            *found, smooth = self.on_balls.expand(balls, point)
            wide, slopes, value = ([as_ball(x) for x in row] for row in found)
            if not all(x.is_finite() for x in wide):
                raise UnboundedError
            if sharp and smooth:
                inner = self.on_balls.expand([(x + c) / 2 for x, c in zip(balls, point, strict=True)], point)[1]
                slopes = [(slope + as_ball(nearer)) / 2 for slope, nearer in zip(slopes, inner, strict=True)]
            for row in {place // size for place, slope in enumerate(slopes) if not slope.is_finite()}:
                slopes[row * size : (row + 1) * size], value[row], smooth = [arb(0)] * size, wide[row], False
            if not rests:
                matrix = tuple(map(_rounded, slopes))
                linear = arb_mat(size, size, matrix)
            center, unwrapped = _column(point), _column(x + shifts.get(axis, 0) for axis, x in enumerate(point))
            curvature = (arb_mat(size, size, slopes) - linear) * (_column(balls) - center)
            rests.append((_column(value) - linear * unwrapped + curvature).entries())
        rest = rests[0]
        for other in rests[1:]:
            for axis, turn in self.plant.space.turns.items() if self.plant.discrete else ():
                other[axis] -= turn * ((other[axis] - rest[axis]) / turn + 0.5).mid().floor()  # The same next state.
            rest = list(map(arb.union, rest, other))
        if not all(x.is_finite() for x in rest):
            raise UnboundedError
        return Linear(matrix, _column(rest) + self.disturbance, smooth and len(pieces) == 1)

    def solver(self, linear: Linear, substeps: int) -> "Solver":
        if linear is not self.affine:
            return _shared_solver(linear.matrix, self.plant.period, substeps)
        if substeps not in self.solvers:
            self.solvers[substeps] = _solver(linear.matrix, self.plant.period, substeps)
        return self.solvers[substeps]


def _rounded(slope: arb) -> float:
    """A guess: a number near the ball's middle, with few digits, so that neighbours share their matrix exponentials."""
    middle, radius = float(slope), float(slope.rad())
    if not abs(middle) + radius < 1e300:
        raise UnboundedError
    grain = math.ldexp(1, math.frexp(max(radius, abs(middle) / 2**50, 1e-300))[1] - 3)
    return round(middle / grain) * grain


def _column(entries: Iterable[Any]) -> arb_mat:
    return arb_mat(len(values := list(entries)), 1, values)


class Solver(NamedTuple):
    """For x′ = J·x + b + w over a time step of length h. M is J with each entry off the diagonal made positive, and D
    is J's diagonal. Then |exp(tJ)| ≤ exp(tM), and |exp(tJ) − exp(tD)| ≤ exp(tM) − exp(tD), term by term.
    """

    length: arb
    matrix: arb_mat
    carry: arb_mat
    """exp(hJ)"""
    push: arb_mat
    """∫ exp(tJ) dt"""
    spread: arb_mat
    """∫ exp(tM) dt"""
    cross: arb_mat
    """±∫ exp(tM) − exp(tD) dt"""


def _solver(entries: tuple[Any, ...], period: float, substeps: int) -> Solver:
    size, length = math.isqrt(len(entries)), arb(period) / substeps
    places = [(i, j) for i in range(size) for j in range(size)]

    def solved(matrix: Sequence[Any]) -> list[arb_mat]:
        """The exponential of h·[[A, 1], [0, 0]] has exp(hA) and its integral in its first rows."""
        block = arb_mat(2 * size, 2 * size)
        for (i, j), entry in zip(places, matrix, strict=True):
            block[i, j], block[i, size + j] = length * entry, length * int(i == j)
        whole = block.exp()
        return [arb_mat(size, size, [whole[i, first + j] for i, j in places]) for first in (0, size)]

    carry, push = solved(entries)
    spread = solved([x if i == j else abs(x) for (i, j), x in zip(places, entries, strict=True)])[1]
    cross = arb_mat(spread)
    for i, z in enumerate(length * x for x in entries[:: size + 1]):
        cross[i, i] -= length * (z.expm1() / z if z != 0 else (z * UNIT).exp())
    return Solver(length, arb_mat(size, size, entries), carry, push, spread, cross * UNIT)


_shared_solver = functools.lru_cache(1 << 15)(_solver)


class Zonotope(NamedTuple):
    """The states center + generators·ξ with every |ξ_i| ≤ 1. They lie in `balls`, and those lie in `box`."""

    center: arb_mat
    generators: arb_mat
    unit: arb_mat
    """A column of `UNIT`s, one for each generator."""
    balls: arb_mat
    box: Box

    def mapped(self, matrix: arb_mat, offset: arb_mat) -> "Zonotope":
        center, generators = matrix * self.center + offset, matrix * self.generators
        balls = center + generators * self.unit
        return Zonotope(center, generators, self.unit, balls, _box(balls.entries()))

    def gathered(self, slot: int) -> "Zonotope":
        """With the balls' radii moved to unused generators. A ball grows when it is turned, and those do not."""
        generators, size = self.generators.mid(), len(self.box)
        errors = self.center + (self.generators - generators) * self.unit
        for axis in range(size):
            generators[axis, slot * size + axis] = errors[axis, 0].rad()
        return Zonotope(errors.mid(), generators, self.unit, self.balls, self.box)


def zonotope_of(box: Box, slots: int) -> Zonotope:
    generators = arb_mat(len(box), len(box) * (slots + 1))
    for axis, (low, high) in enumerate(box):
        generators[axis, axis] = (arb(high) - low) / 2
    center = _column((arb(low) + high) / 2 for low, high in box)
    return Zonotope(center, generators, _column([UNIT] * generators.ncols()), _column(map(as_ball, box)), box)


def _box(balls: Iterable[arb]) -> Box:
    box = [(down(x), up(x)) for x in balls]
    if not all(low > -1e300 and high < 1e300 for low, high in box):
        raise UnboundedError
    return box


class TimeStep(NamedTuple):
    field: Field
    linear: Linear
    sweep: Box
    """Holds the paths during the time step. For a map, it holds the states before it."""
    end: Box
    zonotope: Zonotope
    """Holds the end of each path, with the ξ of its start in the first generators."""

    def surroundings(self) -> Box:
        """At a jump, the rates just outside the sweep count too."""
        beside = [(math.nextafter(low, -math.inf), math.nextafter(high, math.inf)) for low, high in self.sweep]
        return self.sweep if self.linear.smooth else beside

    def trend(self) -> Box:
        """Holds the rates. For a map, it holds x⁺ − x, which is in (matrix − 1)·x + rest."""
        if not self.field.plant.discrete:
            return self.field.values(self.surroundings())
        add, times, change = on_spans("add"), on_spans("mul"), self.linear.rest.entries()
        for (i, j), entry in zip(itertools.product(range(len(change)), repeat=2), self.linear.matrix, strict=True):
            change[i] = add(change[i], times(arb(entry) - int(i == j), self.sweep[j]))
        return [span or (-math.inf, math.inf) for span in change]


def follow(plant: Plant, box: Box, modes: Sequence[int], substeps: int, apart: int = 0) -> Iterator[list[TimeStep]]:
    """For each period, its time steps. A map has one. Errors are gathered so many time steps `apart`, or at a guess."""
    substeps = 1 if plant.discrete else substeps
    total = len(modes) * substeps
    apart = apart or max(math.isqrt(total) // 2, total // 256, 1)
    zonotope, done = zonotope_of(box, (total - 1) // apart), 0
    for field in map(plant.field, modes):
        period = []
        for _ in range(substeps):
            if done and done % apart == 0:
                zonotope = zonotope.gathered(done // apart)
            zonotope, step = _map(field, zonotope) if plant.discrete else _time_step(field, zonotope, substeps)
            period.append(step)
            done += 1
        yield period


def _map(field: Field, zonotope: Zonotope) -> tuple[Zonotope, TimeStep]:
    """The next state is in matrix·x + rest, and also in the span of f + w."""
    linear, size = field.affine or field.linearised(zonotope.box, sharp=True), field.size
    after = zonotope.mapped(arb_mat(size, size, linear.matrix), linear.rest)
    box = field.plant.space.narrowed(after.box, field.values(zonotope.box))
    return after._replace(box=box), TimeStep(field, linear, zonotope.box, box, after)


def _time_step(field: Field, zonotope: Zonotope, substeps: int) -> tuple[Zonotope, TimeStep]:
    """If the paths of the linear equation stay strictly within the box on which it holds, no true path can leave it."""
    if field.affine:
        return _linear_step(field, field.affine, zonotope, substeps)
    time = field.plant.period / substeps
    rates = zip(zonotope.box, field.on_balls(zonotope.balls.entries()), field.plant.disturbance, strict=True)
    guess: Box = [(a + time * min(low + w, 0), b + time * max(high + v, 0)) for (a, b), (low, high), (w, v) in rates]
    guess = guess if within(guess, [(-1e300, 1e300)] * field.size) else zonotope.box
    for _ in range(4):
        around = [_padded(guess[i], zonotope.box[i], tight=i in field.curved) for i in range(field.size)]
        after, step = _linear_step(field, field.linearised(around, sharp=substeps >= 16), zonotope, substeps)
        if all(low < a and b < high for (low, high), (a, b) in zip(around, step.sweep, strict=True)):
            at_jump = field.jumps and not step.linear.smooth
            return _cut_back(zonotope, after, step, arb(field.plant.period) / substeps) if at_jump else (after, step)
        guess = step.sweep
    raise UnboundedError


def _cut_back(before: Zonotope, after: Zonotope, step: TimeStep, time: arb) -> tuple[Zonotope, TimeStep]:
    """At a jump the zonotope only grows, while paths converge. So bound each face by the rates there."""
    box, size, rates = list(after.box), len(after.box), step.trend()
    kept, offset = arb_mat(size, size), arb_mat(size, 1)
    for axis, ((low, high), (a, b)) in enumerate(zip(after.box, before.box, strict=True)):
        if axis in step.field.curved:
            box[axis] = (
                -_top(step, axis, -1, -a, -low, rates[axis], time),
                _top(step, axis, 1, b, high, rates[axis], time),
            )
        if box[axis][1] - box[axis][0] < high - low - max(high - low - (b - a), 0) / 8:
            offset[axis, 0] = as_ball(box[axis])
        else:
            kept[axis, axis] = 1
    return after.mapped(kept, offset), step._replace(end=box)


def _top(step: TimeStep, axis: int, sign: int, start: float, end: float, rates: Span, time: arb) -> float:
    """If s = sign·x_i begins below `start`, and s′ ≤ m wherever s > θ, then s(h) ≤ max(start + m·h, θ + max(m, 0)·h).

    That holds for any θ. Two are tried: as far down as the face could get, and as far as the first shows that it does.
    """
    box = list(step.surroundings())
    roof, rate = max(sign * x for x in box[axis]), min(sign * x for x in rates)
    for _ in range(2):
        level = min(max(start + min(rate, 0) * float(time), min(sign * x for x in step.sweep[axis])), roof)
        box[axis] = (level, roof) if sign > 0 else (-roof, -level)
        rate = max(sign * x for x in step.field.values(box)[axis])
        end = min(end, max(up(start + rate * time), up(level + max(rate, 0) * time)))
    return end


def _padded(span: Span, start: Span, *, tight: bool) -> Span:
    """A guess at a span that holds the paths. A wide one costs nothing along an axis in which f is affine."""
    pad = (span[1] - span[0] - 0.8 * (start[1] - start[0])) / 10 + (abs(span[0]) + 1e-9) / 2**40
    return (span[0] - pad, span[1] + pad) if tight else (span[0] - 256 * pad, span[1] + 256 * pad)


def chord_error(solver: Solver, linear: Linear, zonotope: Zonotope) -> arb_mat:
    """How far beyond the span of x_i(0) and x_i(h) a path from the zonotope can be, during a time step.

    With b the middle of `rest`, w its radius and v = J·x(0) + b, each x_i(t) is x_i(0) + v_i·∫exp(tD_ii)dt, which is
    monotone, give or take cross·|v| + spread·w. So it is within twice that of the span.
    """
    middle = linear.rest.mid()
    return (solver.cross * (solver.matrix * zonotope.balls + middle) + solver.spread * (linear.rest - middle)) * 2


def _linear_step(field: Field, linear: Linear, zonotope: Zonotope, substeps: int) -> tuple[Zonotope, TimeStep]:
    """With b the middle of `rest` and w its radius: x(h) ∈ carry·x(0) + push·b ± spread·w.

    A state whose rate keeps a sign stays in the span of its two ends. Nor does it get further than its rates take it.
    """
    solver, middle = field.solver(linear, substeps), linear.rest.mid()
    after = zonotope.mapped(solver.carry, solver.push * middle + solver.spread * (linear.rest - middle))
    chord = list(map(arb.union, zonotope.balls.entries(), after.balls.entries()))
    sweep = _column(chord) + chord_error(solver, linear, zonotope)
    rates = (solver.matrix * sweep + linear.rest).entries()
    sides = [ends if rate != 0 else wide for ends, wide, rate in zip(chord, sweep.entries(), rates, strict=True)]
    reach = _box(
        x + (rate * solver.length).union(arb(0)) for x, rate in zip(zonotope.balls.entries(), rates, strict=True)
    )
    return after, TimeStep(field, linear, clipped(_box(sides), reach), after.box, after)
