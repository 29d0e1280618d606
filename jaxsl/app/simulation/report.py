"""A simulation's summary as text."""

from typing import Any

from jaxsl.model import words


def text(name: str, summary: dict[str, Any], *, kept: bool) -> str:
    """`kept` says whether the promises were kept. Under noise they may be, although some runs failed."""
    rows = []
    for key, value in summary.items():
        if key == "reasons":
            rows += [("why", reason) for reason in value]
        else:
            rows.append((key.replace("_", " "), _shown(value)))
    return "\n".join([words.wrapped(f"{name}: {outcome(summary, kept=kept)}"), *words.table(rows, 24)])


def outcome(summary: dict[str, Any], *, kept: bool) -> str:
    """In a few words."""
    runs, failed, unserved = words.counted(summary["runs"], "run"), summary["violations"], summary["unserved"]
    if summary["runs"] == 1 and kept and unserved:
        return "the run is not served"
    if failed:
        return f"{failed:,} of {runs} failed" + (", which the risk allows for" if kept else "")
    if unserved:
        return f"{unserved:,} of {runs} not served" + (", and no promise broken" if unserved < summary["runs"] else "")
    return f"no promise was broken in {runs}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_shown, value)) or "none"
    return "none" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
