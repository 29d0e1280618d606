"""A formula as a deterministic Büchi automaton, which reads what is known of the regions at each sampling instant.

It reads labels: each region certainly holds the true state, certainly does not, or is undecided. After a label it
requires what any of the label's letters would, so its state depends on the labels alone, and what it accepts is true
of the true states. On labels with nothing undecided it is exact. Recurring parts are awaited in turn, as in the
breakpoint construction of Miyano and Hayashi (1984).

A run meets the formula if it comes to DONE, or takes accepting transitions again and again. For F G p there is one
choice: before any label, the run may move to `Table.committed[state]`, and from then on p must hold. No transition
before that is accepting. Every run that meets the formula has such an instant, but a controller may be unable to
foresee it.
"""

from typing import NamedTuple

import numpy as np

from jaxsl import limits
from jaxsl.model.automata import fragment
from jaxsl.model.automata.progression import BROKEN, MET, Label, Obligation, Progression, refuse_size
from jaxsl.model.formula import Formula

DONE, FAILED = -1, -2
"""In place of a next state: the formula is true whatever follows, or it cannot be shown any more."""


class Table(NamedTuple):
    """Transitions, of shape (states, labels). State 0 is the initial one, before the first label."""

    next: np.ndarray
    accepting: np.ndarray
    committed: np.ndarray
    """Per state, the one to which it may move at no cost. It is the state itself where there is no choice."""


class _State(NamedTuple):
    plain: tuple[Obligation, ...]
    pending: tuple[Obligation, ...]
    """For each recurring part, the obligation that the instants so far have left."""
    turn: int
    """The recurring part that is being waited for. A transition accepts when the turns have gone round."""
    awaited: Obligation
    """What is left of that part's obligation, as it was when its turn began."""
    lasting: tuple[Obligation, ...] | None
    """None until the run has committed itself."""


class Automaton:
    """States are numbered as they are found, and keep their numbers when more labels are shown."""

    def __init__(self, formula: Formula) -> None:
        self.regions = formula.regions
        """The names of a label's columns."""
        self._logic = logic = Progression(self.regions)
        parts = fragment.split(formula)
        obligations = (map(logic.obligation, kind) for kind in parts)
        plain, recurring, lasting = ([own for own in kind if not logic.is_valid(own)] for kind in obligations)
        self._recurring, self._lasting = recurring, tuple(lasting)
        # F p at any later instant serves all the earlier ones, so for G F p no obligation is kept.
        eventualities = {logic.obligation(part) for part in parts.recurring if _is_eventuality(part)}
        self._forgets = [own in eventualities for own in recurring]
        self.commits = bool(lasting)
        """Whether there is a choice to make."""
        self._states: list[_State] = []
        self._numbers: dict[_State, int] = {}
        pending = (MET,) * len(recurring)
        self._number(_State(tuple(plain), pending, 0, self._first_awaited(pending), None if lasting else ()))

    def __len__(self) -> int:
        return len(self._states)

    def table(self, certain: np.ndarray, possible: np.ndarray) -> Table:
        """For distinct labels, as booleans of shape (labels, regions). It has every state that they can lead to."""
        bits = 1 << np.arange(len(self.regions))
        labels = list(map(Label, (certain @ bits).tolist(), (possible @ bits).tolist()))
        self._logic.work, rows, committed = 0, [], []
        for state in self._states:  # The list grows meanwhile.
            rows.append([self._step(state, label) for label in labels])
            committed.append(self._number(state._replace(lasting=self._lasting) if state.lasting is None else state))
        steps = np.array(rows, np.int32).reshape(len(rows), len(labels), 2)
        return Table(steps[..., 0], steps[..., 1] > 0, np.array(committed, np.int32))

    def letters(self, certain: np.ndarray, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The letters of these labels, of shape (letters, regions), and which label has which: (labels, letters)."""
        if np.sum(2.0 ** np.sum(possible & ~certain, axis=1)) * len(certain) > 1 << 28:
            refuse_size()
        bits = 1 << np.arange(len(self.regions))
        low, high = certain @ bits, possible @ bits
        letters = np.unique(
            [n for ends in zip(low.tolist(), high.tolist(), strict=True) for n in Label(*ends).letters(-1)]
        )
        return letters[:, None] & bits > 0, (low[:, None] & ~letters | letters & ~high[:, None]) == 0

    def describe(self, number: int) -> str:
        """What a state still requires, as a formula, and which part of that it is waiting for."""
        state, formula = self._states[number], self._logic.formula
        required = [formula(own) for own in (*state.plain, *state.pending, *(state.lasting or ())) if own != MET]
        required += [Formula("G", (formula(obligation),)) for obligation in self._recurring]
        required += [Formula("F", (formula(obligation),)) for obligation in self._lasting if state.lasting is None]
        return str(fragment.joined("&", required)) + f", first {formula(state.awaited)}" * (state.awaited != MET)

    def _number(self, state: _State) -> int:
        if state not in self._numbers:
            if len(self._states) == limits.MEMORIES:
                refuse_size()
            self._numbers[state] = len(self._states)
            self._states.append(state)
        return self._numbers[state]

    def _first_awaited(self, pending: tuple[Obligation, ...]) -> Obligation:
        return MET if not pending else self._recurring[0] if self._forgets[0] else pending[0]

    def _step(self, state: _State, label: Label) -> tuple[int, bool]:
        logic = self._logic
        plain = tuple(logic.after(obligation, label) for obligation in state.plain)
        lasting = state.lasting and tuple(logic.after(obligation, label) for obligation in state.lasting)
        due = [logic.after(logic.both(two), label) for two in zip(state.pending, self._recurring, strict=True)]
        pending = tuple(MET if forgets else own for own, forgets in zip(due, self._forgets, strict=True))
        if BROKEN in (*plain, *pending, *(lasting or ())):
            return FAILED, False
        if not due and not self._lasting and all(obligation == MET for obligation in plain):
            return DONE, False
        counts = lasting is not None and all(map(logic.can_wait, plain))
        turn, awaited = state.turn, logic.after(state.awaited, label)
        while awaited == MET and (turn := turn + 1) < len(due):
            awaited = due[turn]
        if (accepting := counts and awaited == MET) or not counts:
            turn, awaited = 0, self._first_awaited(pending)
        return self._number(_State(plain, pending, turn, awaited, lasting)), accepting


def _is_eventuality(formula: Formula) -> bool:
    return formula.operator == "U" and formula.parts[0] == fragment.TRUE
