"""A result as text: the verdict, what to do next, and then the figures."""

import math
import re
import shlex
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from pathlib import Path
from typing import Any, TypeAlias

from jaxsl.controller.lookup import Controller
from jaxsl.model import words
from jaxsl.model.claim import Claim
from jaxsl.model.game import ROLES, Game
from jaxsl.model.grid import Grid
from jaxsl.model.listing import modes_in_words
from jaxsl.model.problem import Problem

Rows: TypeAlias = list[tuple[str, str]]

_LONGEST_FOLDER = 28
"""A command with a longer one would not fit a line, so it says DIR."""
_PURPOSES = ("check the proof", "run it", "write C")
_STANDING = {
    "The model is exact": "model",
    "Float64 errors stay": "float64",
    "Safety holds at all times": "continuous",
    "Safety is checked at the sampling": "sampled",
    "The disturbance stays within": "bounds",
    "The uncertain parameters stay within": "bounds",
    "Measurements err by at most": "bounds",
    "The state is measured exactly": "sensor",
    "The system has noise, so": "risk",  # The row on the probability says it.
}
"""Assumptions that begin like this are merged into one line of the report. Any other is given in full."""


def text(summary: dict[str, Any], claim: Claim, controller: Controller, folder: Path | None = None) -> str:
    """With the `folder` that holds the controller, the next steps are commands. Without, they are Python."""
    rows = [] if summary["witness"] is None else [("witness", _witness(controller, summary["witness"]))]
    rows += _refutation(summary, claim)
    rows += [("warning", sentence) for sentence in summary["warnings"]]
    rows += [("note" if summary["verdict"] == "proved" else "next", sentence) for sentence in summary["advice"]]
    if summary["verdict"] in ("proved", "estimated"):
        rows += [("next", step) for step in _next_steps(claim, controller, folder)]
    rows += [
        *_shares(summary, claim, controller),
        *_promises(summary, claim, controller),
        *_setting(summary, claim, controller),
    ]
    return "\n".join([words.wrapped(_headline(summary, claim)), *words.table([*rows, *_assumptions(summary)])])


def _headline(summary: dict[str, Any], claim: Claim) -> str:
    scope = f"{words.percent(summary['proved_share'])} of the states" if claim.start_set is None else None
    odds = "" if claim.goal.risk is None else f" with probability {_complement(claim.goal.risk)}"
    meaning = {
        "proved": f"proved from {scope or 'every state of the start set'}",
        "refuted": f"refuted, no controller can meet the goal{odds}",
        "estimated": "estimated, which is no proof: the check passes on estimates",
        "unknown": "unknown, neither proved nor refuted",
    }
    return f"{summary['name']} ({goal_in_words(claim)}): {meaning[summary['verdict']]}"


def _refutation(summary: dict[str, Any], claim: Claim) -> Rows:
    """Whether it rests on what the disturbance and the parameters do."""
    if summary["refutation"] is None or not isinstance(claim, Problem):
        return []
    foes = ["disturbance"] * bool(claim.disturbance.any()) + ["parameters"] * bool(claim.system.uncertain_names)
    if summary["refutation"] == "hostile":
        return [("refutation", f"against the worst {' and '.join(foes) or 'case'}; other runs may succeed")]
    return [("refutation", f"even with the kindest {' and '.join(foes)}")] * bool(foes and claim.goal.risk is None)


def _complement(risk: float) -> str:
    return f"{1 - Decimal(repr(float(risk))):f}" if risk >= 1e-12 else f"1 - {risk:g}"


def _bound(probability: float, rounding: str) -> str:
    """To four decimals, or as many more as it takes to tell it from 1. It is rounded so as to stay a bound."""
    decimals = max(4, 1 - math.floor(math.log10(1 - probability))) if probability < 1 else 0
    return f"{Decimal(probability).quantize(Decimal(10) ** -min(decimals, 15), rounding).normalize():f}"


def _significant(value: float, rounding: str) -> str:
    """To four digits, rounded so as to stay a bound."""
    return f"{float(Context(4, rounding).create_decimal(float(value))):.4g}"


def goal_in_words(claim: Claim) -> str:
    return "capture, or the evader leaves its set" if claim.goal.stuck_evader == "loses" else claim.goal.kind


def _witness(controller: Controller, witness: list[float]) -> str:
    """With every digit that it has: a rounded one might be no witness."""
    pairs = zip(controller.states, witness, strict=True)
    return ", ".join(f"{name} = {repr(value + 0.0).removesuffix('.0')}" for name, value in pairs)


def _next_steps(claim: Claim, controller: Controller, folder: Path | None) -> list[str]:
    checkable = controller.rigorous and claim.goal.risk is None
    if folder is None:
        given = "result.controller" if controller.source else "result.controller, problem"
        calls = [
            "jaxsl.verify(result.controller)",
            f"jaxsl.simulate({given})",
            'result.controller.export("controller.c")',
        ]
    else:
        place = shlex.quote(re.sub("^-", "./-", str(folder)))
        place = place if len(place) <= _LONGEST_FOLDER else "DIR"
        calls = [f"jaxsl verify {place}", f"jaxsl simulate {place}", f"jaxsl export {place} --out controller.c"]
    width = max(map(len, calls))
    steps = [f"{call:{width}}  # {purpose}" for call, purpose in zip(calls, _PURPOSES, strict=True)]
    steps = steps if max(map(len, steps)) <= words.COLUMNS - words.INDENT else calls
    return steps[not checkable : 2 + controller.rigorous]


def _shares(summary: dict[str, Any], claim: Claim, controller: Controller) -> Rows:
    rows = []
    for kind in ("proved", "impossible", "undecided"):
        amount = words.percent(summary[f"{kind}_share"])
        if isinstance(controller.partition, Grid):
            cells = summary[f"{kind}_cells"]
            amount = f"{words.counted(cells, 'cell')} ({words.percent(cells / summary['total_cells'])})"
        elif kind == "undecided" and summary["verdict"] == "proved" and claim.start_set and summary["undecided_share"]:
            amount += "; the start set needs none of it, so it was not looked into"
        rows.append(("passing" if kind == "proved" and not controller.rigorous else kind, amount))
    return rows


def _promises(summary: dict[str, Any], claim: Claim, controller: Controller) -> Rows:
    rows, details = [], summary["details"]
    promised = details.get("start_values")
    scope = "the start set" if summary["verdict"] == "proved" else "the proved part of the start set"
    if claim.start_set is None and controller.served.any():
        values, scope = controller.values[: controller.partition.size][controller.served], "the proved states"
        promised = [values.min(), values.max()]
    if claim.goal.cost is not None and promised:
        low, high = (_significant(value, ROUND_CEILING) for value in promised)
        rows.append(("cost", f"at most {high} from {scope}" + f", and {low} from the best state" * (low != high)))
    if bounds := details.get("start_probability"):
        between = f"between {_bound(bounds[0], ROUND_FLOOR)} and {_bound(bounds[1], ROUND_CEILING)}"
        rows.append(("probability", f"{between} at the worst start"))
    if (risk := claim.goal.risk) is not None and controller.rigorous and controller.served.any():
        each = ", for each pattern" * (claim.goal.kind == "recur")
        rows.append(("probability", f"at least {_complement(risk)} from the proved states{each}"))
    if details.get("noise_margin"):
        rows.append(("margin", f"for noise, {words.assigned(controller.states, details['noise_margin'], 3)}"))
    if "most_steps" in details and promised:
        steps = details["most_steps"] if claim.goal.cost is not None else int(promised[1])
        rows.append(("steps", f"at most {steps:,} from {scope}"))
    return rows


def _setting(summary: dict[str, Any], claim: Claim, controller: Controller) -> Rows:
    if isinstance(controller.partition, Grid):
        cells = " x ".join(map(str, summary["cells"])) + " cells"
        cells = cells if summary["total_cells"] > 1 else "1 cell"
        method = ", the paper's method" * (summary["method"] == "paper")
        rows = [("grid", f"{cells}, {words.counted(summary['substeps'], 'substep')}{method}")]
    else:
        rows = [("tiles", f"{controller.partition.size:,}")]
    if isinstance(claim, Game):
        rows += [
            ("modes", f"{role} {modes_in_words(own.system)}") for role, own in zip(ROLES, claim.plants, strict=True)
        ]
    elif isinstance(claim, Problem):
        rows.append(("modes", modes_in_words(claim.system)))
        if claim.system.uncertain is not None:
            ranges = zip(claim.system.uncertain_names, claim.system.uncertain.tolist(), strict=True)
            rows.append(
                ("uncertain", ", ".join(f"{name} in [{low:.10g}, {high:.10g}]" for name, (low, high) in ranges))
            )
    total = sum(summary["seconds"].values())
    longest = sorted(summary["seconds"].items(), key=lambda stage: -stage[1])[:3]
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in longest if seconds >= 0.005)
    effort = ("effort", f"{summary['effort']}, in version {summary['version']}")
    return [*rows, effort, ("time", f"{total:.2f} s" + (f" ({stages})" if stages else ""))]


def _assumptions(summary: dict[str, Any]) -> Rows:
    sentences = summary["assumptions"]
    found = {name for start, name in _STANDING.items() for sentence in sentences if sentence.startswith(start)}
    rows = []
    if found:
        exact = "model and sensor" if "sensor" in found else "model"
        bounds = "all error bounds" if "bounds" in found else "float64 bounds"
        safety = "safe at samples only" if "sampled" in found else "safe at all times"
        rows.append(("assumes", f"exact {exact}, {bounds}; {safety}"))
    others = [sentence for sentence in sentences if not sentence.startswith(tuple(_STANDING))]
    return rows + [("also" if rows else "assumes", sentence) for sentence in others]
