"""The equations and the claim, in words. They are written from the same data that is checked."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

from jaxsl.checker.claim import Claim

_LEVELS = {"gt": 0, "eq": 0, "add": 1, "sub": 1, "mul": 2, "div": 2, "pow": 4}
_SIGNS = {"gt": " > ", "eq": " == ", "add": " + ", "sub": " - ", "mul": "*", "div": "/", "pow": "^"}
_ATOM = 9
_GOALS = {
    "reach": "is in the target after exactly {periods}, and safe {when} until then",
    "recur": "is in the target after exactly {periods}{again}, and safe {when} meanwhile",
    "stay": "is safe {when}, {within}",
    "eventually": "is in the target at a sampling instant {within}, and safe {when} until then",
    "settle": "is safe {when}, and from some time on in the target {when}",
    "formula": "is accepted by the stored automaton of {formula}, and safe {when} until nothing more is owed",
    "capture": "brings ({pairs}) within {radius} of zero at a sampling instant {within}, and keeps the pursuer safe "
    "{when} until then. The pursuer {sight} the evader's mode. The evader may make any move that is safe. {stuck}",
}


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _span(ends: Sequence[float]) -> str:
    return f"[{_number(ends[0])}, {_number(ends[1])}]"


def equations(graph: dict[str, Any], plant: dict[str, Any], left: Sequence[str]) -> list[str]:
    """A line for each result, after one for each part that is long or used twice. Those are named #1, #2, ..."""
    names = {"state": plant["states"], "input": plant["inputs"], "uncertain": [row[0] for row in plant["uncertain"]]}
    given = collections.Counter(name for group in names.values() for name in group)
    for kind, group in names.items():  # A name that two quantities share would make the equations ambiguous.
        names[kind] = [f"{name}#{kind}{i}" if given[name] > 1 else name for i, name in enumerate(group)]
    uses = collections.Counter(arg for op, *args in graph["nodes"] if op not in (*names, "number") for arg in args)
    lines: list[str] = []
    texts: list[tuple[str, int]] = []

    def within(node: int, level: int) -> str:
        return texts[node][0] if texts[node][1] >= level else f"({texts[node][0]})"

    for op, *args in graph["nodes"]:
        if op == "number" or op in names:
            text = _number(args[0]) if op == "number" else names[op][args[0]]
            level = 1 if text.startswith("-") else _ATOM
        elif op in _LEVELS:
            level = _LEVELS[op]
            text = within(args[0], level + (level in (0, 4))) + _SIGNS[op] + within(args[1], level + 1)
        else:
            level = 1 if op == "neg" else _ATOM
            text = f"-{within(args[0], 2)}" if op == "neg" else f"{op}({', '.join(within(arg, 0) for arg in args)})"
        if len(text) > 200 or len(text) > 24 and uses[len(texts)] > 1:
            lines.append(f"#{len(lines) + 1} = {text}")
            text, level = f"#{len(lines)}", _ATOM
        texts.append((text, level))
    return lines + [f"{side} {texts[node][0]}" for side, node in zip(left, graph["outputs"], strict=True)]


def _set(data: dict[str, Any], states: Sequence[str]) -> str:
    if "box" in data:
        parts = [
            f"{name} in {_span(ends)}"
            for name, ends in zip(states, data["box"], strict=True)
            if list(ends) != ["-inf", "inf"]
        ]
    else:
        parts = [f"within {_number(data['radius'])} of ({', '.join(map(_number, data['center']))})"]
    names = {"states": states, "inputs": [], "uncertain": []}
    return ", ".join(parts + ["; ".join(equations(graph, names, ["0 <="])) for graph in data["where"]]) or "all states"


def _values(values: Sequence[float], in_order: bool) -> str:
    """An input's values. Where some inputs were worked out of others, the order shows which go together."""
    listed = ", ".join(map(_number, values if in_order else sorted(set(values))))
    return f"= [{listed}]" if in_order else f"in {{{listed}}}"


def _plant(plant: dict[str, Any], discrete: bool) -> Iterator[tuple[str, str]]:
    states, paired = plant["states"], any(name.startswith("#") for name in plant["inputs"])
    for index, graph in enumerate(plant["graphs"]):
        users = [mode for mode, (number, _) in enumerate(plant["modes"]) if number == index]
        columns = zip(
            plant["inputs"], zip(*(plant["modes"][mode][1] for mode in users), strict=True), strict=bool(users)
        )
        listed = [f"{name} {_values(values, paired)}" for name, values in columns]
        yield (
            ("mode", ", ".join([plant["names"][users[0]], *listed]))
            if len(users) == 1
            else (f"{len(users)} modes", ", ".join(listed))
        )
        yield from (
            ("", line) for line in equations(graph, plant, [f"next {x} =" if discrete else f"{x}' =" for x in states])
        )
    yield from (("uncertain", f"{name} in {_span(ends)}") for name, *ends in plant["uncertain"])
    for key in (key for key in ("disturbance", "measurement") if any(plant[key])):
        yield key, ", ".join(f"{name} ± {_number(size)}" for name, size in zip(states, plant[key], strict=True) if size)
    yield from (("periodic", name) for name, wraps in zip(states, plant["periodic"], strict=True) if wraps)
    yield "safe", _set(plant["safe"], states)
    yield from (("avoid", _set(obstacle, states)) for obstacle in plant["avoid"])


def described(claim: Claim) -> list[tuple[str, str]]:
    """What was checked, as rows of a label and a text."""
    said, steps = claim.statement, claim.steps
    rows = [("period", _number(said["period"]) + ", in discrete time" * said["discrete"])]
    for role, plant in zip(("pursuer", "evader"), said["plants"], strict=False):
        rows += [(role, ", ".join(plant["states"]))] * (claim.kind == "capture") + list(_plant(plant, said["discrete"]))
    sets = [("start", said["start"]), ("target", said["target"])]
    rows += [(label, _set(region, said["states"])) for label, region in sets if region]
    rows += [("region", f"{name}: {_set(region, said['states'])}") for name, region in said["regions"]]
    for mode, graph in enumerate(said["costs"]):
        label = "cost" if len(said["costs"]) == 1 else f"cost of {said['plants'][0]['names'][mode]}"
        rows += [("", line) for line in equations(graph, said["plants"][0], [f"{label} ="])]
    if switching := said["switching"]:
        rows += [("switching", text) for text in (f"a dwell of {switching['dwell']}", *switching["rules"])]
    game = said["game"] or {"radius": 0, "positions": []}
    periods = "1 period" if steps == 1 else f"{steps} periods"
    bounded = f"for {periods}" if claim.kind == "stay" else f"within {periods}"
    goal = _GOALS[claim.kind].format(
        periods=periods,
        when="at all times" if claim.continuous else "at the sampling instants",
        again=", again and again for ever" * claim.proved,
        within=bounded if steps else "for ever" if claim.kind == "stay" else "in finite time",
        formula=said["formula"],
        radius=_number(game["radius"]),
        pairs=", ".join(f"{said['states'][a]} - {said['states'][b]}" for a, b in game["positions"]),
        sight="does not see" if claim.replies is None else "must see",
        stuck="Any other ends the run as a win" if game.get("stuck_evader") == "loses" else "It always has one",
    )
    rows.append(("claim", f"A run from a served state {goal}{', at no more cost than its value' * bool(claim.costs)}."))
    for name, _ in claim.covered:
        rows.append(("claim", f"Every state of the {name} is served, as far as the safe set's bounds go."))
    return [(label.encode().decode(), text.encode().decode()) for label, text in rows]  # All must be text.


def unchecked(claim: Claim) -> list[str]:
    blind = "blind_values" in claim.arrays
    limits = {
        "that these equations are your plant, and the code that looks the table up": True,
        "that any state is impossible, or a witness": True,
        "the start set, since the verdict was not `proved`": claim.start and not claim.proved,
        "the translation of the formula into its automaton": claim.kind == "formula",
        "the translation of the switching rules into tables": (claim.statement["switching"] or {}).get("rules"),
        "the tubes, and values that are no cost": claim.kind in ("reach", "recur"),
        "the strategy for a pursuer that does not see": claim.replies is not None and not blind,
    }
    return [text for text, applies in limits.items() if applies]
