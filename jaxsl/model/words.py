"""Counts, shares and states as a reader wants them."""

from collections.abc import Iterable, Sequence


def counted(count: float, noun: str) -> str:
    """Such as "1 cell", "1,024 cells" or "0.25 cells". A count that is not whole gets two digits."""
    number = f"{int(count):,}" if count == int(count) or count >= 10 else f"{count:.2g}"
    return f"{number} {noun}{'' if number == '1' else 's'}"


def percent(share: float) -> str:
    """With two decimals. Only nothing is 0%, and only all is 100%."""
    if share < 1e-4:
        return "0%" if share <= 0 else f"{100 * share:.2g}%" if share >= 1e-6 else "<0.0001%"
    return "100%" if share >= 1 else f"{share:.2%}" if share <= 0.9999 else ">99.99%"


def assigned(names: Sequence[str], values: Iterable[float], digits: int = 6) -> str:
    """Such as "x = 1.5, y = 0"."""
    return ", ".join(f"{name} = {value + 0.0:.{digits}g}" for name, value in zip(names, values, strict=True))
