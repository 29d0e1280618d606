"""A function as a list of operations, and its derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from flint import arb

from jaxsl.checker.numbers import JUMPS, ON_BALLS, Span, as_span, on_spans


class Term:
    """An operation on other terms, or a leaf: a `number`, or the `state`, `input` or `uncertain` with an index."""

    def __init__(self, op: str, *args: "Term | float", leaf: Any = None) -> None:
        self.op, self.leaf = op, leaf
        self.args: list[Term] = [arg if isinstance(arg, Term) else Term("number", leaf=arg) for arg in args]
        self.reads: frozenset[int] = frozenset([leaf] * (op == "state")).union(*(arg.reads for arg in self.args))
        """The states that it depends on."""
        self.uncertain: bool = op == "uncertain" or any(arg.uncertain for arg in self.args)


def _square(a: Term) -> Term:
    return Term("pow", a, 2)


def _inverse(a: Term) -> Term:
    return Term("div", 1, a)


def _angular(a: Term, b: Term) -> Term:
    return Term("div", Term("off_cut", a, b), Term("add", _square(a), _square(b)))


ZERO, ONE = Term("number", leaf=0), Term("number", leaf=1)
_SLOPES: dict[str, Callable[..., list[Term]]] = {
    # From the result y and the arguments, the derivative by each argument.
    "add": lambda y, a, b: [ONE, ONE],
    "sub": lambda y, a, b: [ONE, Term("neg", 1)],
    "neg": lambda y, a: [Term("neg", 1)],
    "mul": lambda y, a, b: [b, a],
    "div": lambda y, a, b: [_inverse(b), Term("neg", Term("div", y, b))],
    "pow": lambda y, a, b: [Term("mul", b, Term("pow", a, Term("sub", b, 1))), Term("mul", y, Term("log", a))],
    "sqrt": lambda y, a: [Term("div", 0.5, y)],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [Term("exp", a)],
    "log": lambda y, a: [_inverse(a)],
    "log1p": lambda y, a: [_inverse(Term("add", 1, a))],
    "logistic": lambda y, a: [Term("sub", 0.25, _square(Term("sub", y, 0.5)))],
    "softplus": lambda y, a: [Term("logistic", a)],
    "sin": lambda y, a: [Term("cos", a)],
    "cos": lambda y, a: [Term("neg", Term("sin", a))],
    "tan": lambda y, a: [Term("add", 1, _square(y))],
    "asin": lambda y, a: [_inverse(Term("cos", y))],
    "acos": lambda y, a: [Term("div", -1, Term("sin", y))],
    "atan": lambda y, a: [_square(Term("cos", y))],
    "atan2": lambda y, a, b: [Term("mul", b, _angular(a, b)), Term("mul", Term("neg", a), _angular(a, b))],
    "sinh": lambda y, a: [Term("cosh", a)],
    "cosh": lambda y, a: [Term("sinh", a)],
    "tanh": lambda y, a: [Term("sub", 1, _square(y))],
    "asinh": lambda y, a: [_inverse(Term("cosh", y))],
    "acosh": lambda y, a: [_inverse(Term("sinh", y))],
    "atanh": lambda y, a: [_square(Term("cosh", y))],
    "abs": lambda y, a: [Term("if", Term("gt", a, 0), 1, -1)],
}


def _gradient(term: Term, known: dict[Term, dict[int, Term]]) -> dict[int, Term]:
    """The derivative by each state, with every jump's result held fixed. At a kink it holds both sides' slopes."""
    gradients = [known[arg] for arg in term.args]
    if term.op == "state" or term.op in JUMPS or not term.reads:
        return {term.leaf: ONE} if term.op == "state" else {}
    if term.op in ("if", "max", "min"):
        test = term.args[0] if term.op == "if" else Term("gt", *term.args[:: 1 if term.op == "max" else -1])
        return {
            i: Term("if", test, gradients[-2].get(i, ZERO), gradients[-1].get(i, ZERO))
            for i in {*gradients[-2], *gradients[-1]}
        }
    gradient: dict[int, Term] = {}
    for slope, inner in zip(_SLOPES[term.op](term, *term.args), gradients, strict=True):
        for i, factor in inner.items():
            product = factor if slope is ONE else slope if factor is ONE else Term("mul", slope, factor)
            gradient[i] = Term("add", gradient[i], product) if i in gradient else product
    return gradient


def _in_order(terms: Sequence[Term], done: Sequence[Term] = ()) -> list[Term]:
    """`done`, then all else that the terms depend on. Each comes after its arguments."""
    order, stack = dict.fromkeys(done), list(terms)
    while stack:
        if missing := [arg for arg in stack[-1].args if arg not in order]:
            stack += missing
        else:
            order[stack.pop()] = None
    return list(order)


class Graph:
    """Read from the file: each node is an operation with the numbers of earlier nodes, or a leaf with its value."""

    def __init__(self, data: dict[str, Any], outputs: int, sizes: dict[str, int]) -> None:
        terms: dict[int, Term] = {}
        for op, *rest in data["nodes"]:
            if op == "number" or op in sizes and rest[0] in range(sizes[op]):
                terms[len(terms)] = Term(op, leaf=float(rest[0]) if op == "number" else int(rest[0]))
                continue
            args = [terms[index] for index in rest]
            if op == "if" and args[0].op not in ("gt", "eq"):
                args = [Term("eq", args[0], 0), args[2], args[1]]
            on_spans(op)(*[(1.0, 1.0)] * len(rest))  # It raises an error unless the operation exists and takes these.
            terms[len(terms)] = Term(op, *args)
        self.outputs = [terms[index] for index in data["outputs"]]
        if len(self.outputs) != outputs:
            raise ValueError("a function has the wrong number of results")
        self.terms, known = _in_order(self.outputs), dict[Term, dict[int, Term]]()
        for term in self.terms:
            known[term] = _gradient(term, known)
        self.jacobian = [known[output].get(i, ZERO) for output in self.outputs for i in range(sizes["state"])]
        self.jumps = [term for term in self.terms if term.op in JUMPS and term.reads]
        self.reads = frozenset[int]().union(*(term.reads for term in self.outputs))
        self.curved = frozenset[int]().union(*(term.reads for term in self.jacobian + self.jumps))
        """The states in which it is not affine with known factors."""
        self.curved |= {
            place % sizes["state"] for place, term in enumerate(self.jacobian) if term.uncertain or term.reads
        }


class Program:
    """A graph with its inputs and uncertain parameters filled in. It takes the states as balls, or else as spans."""

    def __init__(self, graph: Graph, inputs: Sequence[float], uncertain: Sequence[Span], *, on_balls: bool) -> None:
        order = _in_order(graph.jacobian, graph.terms) if on_balls else graph.terms
        place, spans = {term: index for index, term in enumerate(order)}, set[Term]()
        self._fixed: list[Any] = [None] * len(order)
        self._states = [(place[term], term.leaf) for term in order if term.op == "state"]
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for index, term in enumerate(order):
            is_ball = term.op in (*ON_BALLS, "number", "input") or term.op == "state" and on_balls
            if not (is_ball and spans.isdisjoint(term.args)):
                spans.add(term)
            if term.op in ("number", "input"):
                value = term.leaf if term.op == "number" else inputs[term.leaf]
                self._fixed[index] = arb(value) if math.isfinite(value) else arb.nan()
            elif term.op == "uncertain":
                self._fixed[index] = uncertain[term.leaf]
            elif term.op != "state":
                function = on_spans(term.op) if term in spans else ON_BALLS[term.op]
                if term.reads:
                    self._steps.append((index, function, [place[arg] for arg in term.args]))
                else:
                    self._fixed[index] = function(*[self._fixed[place[arg]] for arg in term.args])
        self._outputs, self._jumps = [place[term] for term in graph.outputs], {place[term] for term in graph.jumps}
        self._jacobian = [place[term] for term in graph.jacobian] if on_balls else []
        self._values = [step for step in self._steps if step[0] < len(graph.terms)]
        self._between = [step for step in self._values if step[0] not in self._jumps]

    def __call__(self, states: Sequence[Any]) -> list[Span]:
        """The span of each output. One that may be undefined is unbounded on both sides."""
        values = self._run(list(self._fixed), states, self._values)
        return [as_span(values[index]) or (-math.inf, math.inf) for index in self._outputs]

    def expand(self, balls: Sequence[arb], point: Sequence[arb]) -> tuple[list[Any], list[Any], list[Any], bool]:
        """f and its Jacobian J on the balls, F at a point in them, and whether f is free of jumps there.

        F is f with each jump's result left at all that it can be on the balls. So, by the mean value theorem with
        those results and the uncertain parameters held fixed, f(x) ∈ F + J·(x − point) wherever all three are defined.
        """
        values = self._run(list(self._fixed), balls, self._steps)
        wide, jacobian = ([values[index] for index in indices] for indices in (self._outputs, self._jacobian))
        smooth = all(values[index] and values[index][0] == values[index][1] for index in self._jumps)
        values = self._run(values, point, self._between)
        return wide, jacobian, [values[index] for index in self._outputs], smooth

    def _run(self, values: list[Any], states: Sequence[Any], steps: Sequence[Any]) -> list[Any]:
        for index, axis in self._states:
            values[index] = states[axis]
        for index, function, args in steps:
            if len(args) == 2:
                values[index] = function(values[args[0]], values[args[1]])
            else:
                values[index] = function(*[values[arg] for arg in args])
        return values
