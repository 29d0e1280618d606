"""Formula progression (Bacchus and Kabanza, 1996): what a formula asks of the rest of a run, given its first letter.

A letter is the set of regions that hold a state, with one bit per region.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

from jaxsl import limits
from jaxsl.errors import InputError
from jaxsl.model.automata.fragment import is_co_safe, is_safe, joined, readable
from jaxsl.model.formula import Formula

Obligation: TypeAlias = frozenset[frozenset[int]]
"""A formula in disjunctive normal form over numbered atoms. No set holds another, so equal obligations look alike."""
MET: Obligation = frozenset([frozenset()])
BROKEN: Obligation = frozenset()

_MOST_WORK = 1_000_000
"""Elementary steps for one call of the automaton: a second or two."""
_DEEPEST = 200


class Label(NamedTuple):
    """The letters that have all the regions of `certain`, and none beyond those of `possible`."""

    certain: int
    possible: int

    def letters(self, regions: int) -> Iterator[int]:
        """Those that differ on these regions."""
        undecided, chosen = self.possible & ~self.certain & regions, 0
        while True:
            yield self.certain & regions | chosen
            if not (chosen := (chosen - undecided) & undecided):
                return


class _Atom(NamedTuple):
    formula: Formula
    patient: bool
    """Whether it is a piece of a safe formula, which may remain pending for ever."""
    regions: int


def refuse_size() -> NoReturn:
    raise InputError(
        f"goal.formula is too intricate: its automaton may have {limits.MEMORIES} states, and must be quick to build. "
        "Fix the order of some visits, as in F(a & F b), use fewer X, or let fewer regions overlap."
    )


class Progression:
    """Formulas must be in normal form."""

    def __init__(self, regions: Sequence[str]) -> None:
        self.bits = {name: 1 << place for place, name in enumerate(regions)}
        self.atoms: list[_Atom] = []
        self.work = 0
        self._numbers: dict[tuple[Formula, bool], int] = {}
        self._after, self._atom_after = functools.cache(self._obligation_after), functools.cache(self._unfolded)
        self.reads, self.is_valid = functools.cache(self._reads), functools.cache(self._is_valid)

    def obligation(self, formula: Formula, patient: bool | None = None) -> Obligation:
        """`patient` says if the formula is a piece of a safe one, or of a co-safe one. None is for a whole."""
        if patient is None and (is_co_safe(formula) or is_safe(formula)):
            patient = not is_co_safe(formula)
        if formula.operator in ("true", "false"):
            return MET if formula.operator == "true" else BROKEN
        if formula.operator in ("&", "|"):
            join = self.both if formula.operator == "&" else self.either
            return join(self.obligation(part, patient) for part in formula.parts)
        key = (formula, bool(patient))
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(_Atom(*key, sum(self.bits[name] for name in formula.regions)))
        return frozenset([frozenset([self._numbers[key]])])

    def after(self, obligation: Obligation, label: Label) -> Obligation:
        """The obligation from the next instant on, whichever of the label's letters the present one has."""
        self.spend(1)
        regions = self.reads(obligation)
        return self._after(obligation, Label(label.certain & regions, label.possible & regions))

    def can_wait(self, obligation: Obligation) -> bool:
        """Whether all that is left is to break no safe formula. Along any one run this changes only so many times."""
        return any(all(self.atoms[atom].patient for atom in atoms) for atoms in obligation)

    def both(self, obligations: Iterable[Obligation]) -> Obligation:
        result = MET
        for obligation in obligations:
            self.spend(len(result) * len(obligation))
            result = self._least({a | b for a, b in itertools.product(result, obligation)})
        return result

    def either(self, obligations: Iterable[Obligation]) -> Obligation:
        return self._least(set().union(*obligations))

    def formula(self, obligation: Obligation) -> Formula:
        ways = sorted(map(sorted, obligation))
        return joined("|", (joined("&", (readable(self.atoms[atom].formula) for atom in way)) for way in ways))

    def spend(self, steps: int) -> None:
        self.work += steps
        if self.work > _MOST_WORK:
            refuse_size()

    def _least(self, ways: set[frozenset[int]]) -> Obligation:
        self.spend(len(ways) ** 2 // 8)
        return frozenset(atoms for atoms in ways if not any(other < atoms for other in ways))

    def _reads(self, obligation: Obligation) -> int:
        return functools.reduce(int.__or__, (self.atoms[atom].regions for atoms in obligation for atom in atoms), 0)

    def _obligation_after(self, obligation: Obligation, label: Label) -> Obligation:
        result = self.both(self._exactly_after(obligation, letter) for letter in label.letters(self.reads(obligation)))
        return MET if self.is_valid(result) else result

    def _exactly_after(self, obligation: Obligation, letter: int) -> Obligation:
        self.spend(4)
        return self.either(
            self.both(self._atom_after(a, letter & self.atoms[a].regions) for a in way) for way in obligation
        )

    def _unfolded(self, atom: int, letter: int) -> Obligation:
        formula, patient, _ = self.atoms[atom]
        operator, parts = formula
        if operator == "X":
            return self.obligation(parts[0], patient)
        if operator in ("U", "W"):
            first, second = (self._exactly_after(self.obligation(part, patient), letter) for part in parts)
            return self.either([second, self.both([first, self.obligation(formula, patient)])])
        holds = not letter & self.bits[parts[0].operator] if operator == "!" else letter & self.bits[operator]
        return MET if holds else BROKEN

    def _is_valid(self, obligation: Obligation) -> bool:
        """Whether every run meets the obligation: none breaks it, and none comes back to one that cannot wait."""
        seen: set[Obligation] = set()
        path: list[Obligation] = []

        def holds(obligation: Obligation) -> bool:
            if obligation in seen:
                return obligation not in path or self.can_wait(obligation)
            if len(path) > _DEEPEST:
                refuse_size()
            seen.add(obligation)
            path.append(obligation)
            letters = Label(0, -1).letters(self.reads(obligation))
            if not all(holds(self._exactly_after(obligation, letter)) for letter in letters):
                return False
            path.pop()
            return True

        return holds(obligation)
