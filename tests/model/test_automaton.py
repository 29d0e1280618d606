"""Automata against a direct evaluation on lasso words, and against Spot."""

import itertools
import random

import numpy as np
import pytest

from jaxsl import InputError
from jaxsl.model.automata.automaton import DONE, FAILED, Automaton
from jaxsl.model.formula import parse

NAMES = "abc"


def random_part(draw, operators, depth):
    if not depth or draw.random() < 0.15:
        return draw.choice([*NAMES, *NAMES, "!a", "!b", "!c", "true", "false"])
    operator, first = draw.choice(operators), random_part(draw, operators, depth - 1)
    return (
        f"{operator} {first}"
        if operator in "!XFG"
        else f"({first} {operator} {random_part(draw, operators, depth - 1)})"
    )


def random_formula(draw):
    def state():
        return random_part(draw, ["&", "|", "->", "!"], 1)

    def safe():
        return random_part(draw, "&|XGW", 3)

    def co_safe(depth=3):
        return random_part(draw, "&|XFU", depth)

    kinds = [
        *(safe, co_safe, lambda: f"!{safe()}", lambda: f"!{co_safe()}", lambda: f"({co_safe(2)} -> X {co_safe(2)})"),
        *(lambda: f"G F {state()}", lambda: f"F G {state()}", lambda: f"G({state()} -> F {state()})"),
        *(lambda: f"G {co_safe(2)}", lambda: f"!G F {co_safe(1)}"),
    ]
    return " & ".join(draw.choice(kinds)() for _ in range(draw.choice([1, 1, 2, 3])))


def holds(formula, word, loop):
    """At each place of the word, whose last letter is followed by the one at `loop`."""
    following = [*range(1, len(word)), loop]
    operator, values = formula.operator, [holds(part, word, loop) for part in formula.parts]
    if not values:
        return np.array([operator == "true" or operator in letter for letter in word])
    if operator in ("!", "X", "->"):
        return ~values[0] if operator == "!" else values[0][following] if operator == "X" else ~values[0] | values[1]
    if operator in "&|":
        return np.all(values, axis=0) if operator == "&" else np.any(values, axis=0)
    first, second = {"F": (True, values[0]), "G": (values[0], False)}.get(operator, values)
    result = np.full(len(word), operator in "GW")
    for _ in word:
        result = second | first & result[following]
    return result


def accepts(automaton, certain, possible, loop):
    labels = (np.array([[name in s for name in automaton.regions] for s in word], bool) for word in (certain, possible))
    table, following = automaton.table(*labels), [*range(1, len(certain)), loop]

    def run(state, place):
        seen = []
        while state >= 0 and (state, place) not in seen:
            seen.append((state, place))
            state, place = table.next[state, place], following[place]
        return seen, state == DONE or state >= 0 and any(table.accepting[s] for s in seen[seen.index((state, place)) :])

    return any(run(table.committed[state], place)[1] for state, place in run(0, 0)[0])


def cases(seed, formulas):
    draw = random.Random(seed)
    for text in (random_formula(draw) for _ in range(formulas)):
        formula = parse(text, NAMES)
        automaton = Automaton(formula)
        for _ in range(8):
            word = [{name for name in NAMES if draw.random() < 0.5} for _ in range(draw.randint(1, 6))]
            yield text, formula, automaton, word, draw.randrange(len(word))


def test_automata_agree_with_a_direct_evaluation():
    answers = []
    for text, formula, automaton, word, loop in cases(0, 150):
        answers.append(accepts(automaton, word, word, loop))
        assert answers[-1] == holds(formula, word, loop)[0], (text, word, loop)
    assert 0.2 < np.mean(answers) < 0.8


def test_automata_agree_with_spot():
    spot = pytest.importorskip("spot")
    for text, _, automaton, word, loop in cases(1, 60):
        letters = [" & ".join(name if name in letter else f"!{name}" for name in NAMES) for letter in word]
        lasso = spot.parse_word("; ".join([*letters[:loop], f"cycle{{{'; '.join(letters[loop:])}}}"]))
        assert accepts(automaton, word, word, loop) == spot.translate(text).intersects(lasso.as_automaton()), text


def test_what_is_accepted_on_undecided_labels_holds_for_all_their_letters():
    draw, accepted = random.Random(2), 0
    for text, formula, automaton, word, loop in cases(2, 80):
        doubts = [{name for name in NAMES if draw.random() < 0.2} for _ in word]
        certain, possible = (list(map(join, word, doubts)) for join in (set.difference, set.union))
        if accepts(automaton, certain, possible, loop):
            accepted += 1
            labels = list(zip(certain, doubts, strict=True))
            for _ in range(4):
                true = [
                    sure | {n for n in sorted(rest) if draw.random() < 0.5} for sure, rest in labels + labels[loop:]
                ]
                assert holds(formula, true, loop)[0], text
    assert accepted > 50


def every_letter(text):
    automaton = Automaton(parse(text, "abcdefghijkl"))
    letters = np.array(list(itertools.product([False, True], repeat=len(automaton.regions))))
    return automaton.table(letters, letters)


@pytest.mark.parametrize(("text", "states"), [("G F a & G F b & G F c", 3), ("G(F a & !b)", 1), ("F(a & F b)", 2)])
def test_usual_missions_need_few_states(text, states):
    assert len(every_letter(text).next) == states


def test_a_deadline_needs_one_state_per_period():
    assert len(every_letter("G(a -> " + "b | X(" * 20 + "b" + ")" * 21).next) == 21


def test_a_state_says_what_it_owes():
    automaton = Automaton(parse("G F a & G F b & F c", NAMES))
    automaton.table(*[np.eye(3, dtype=bool)] * 2)
    assert [automaton.describe(n) for n in (0, 2)] == ["F c & G F a & G F b, first F a", "G F a & G F b, first F b"]


@pytest.mark.parametrize("text", ["X X a | X X !a", "F a | G !a", "G F (a | !a)", "F G (a -> a)"])
def test_a_formula_is_done_as_soon_as_it_is_true_whatever_follows(text):
    assert (every_letter(text).next[0] == DONE).all()
    assert every_letter("a").next.tolist() == [[FAILED, DONE]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F a & (G F a -> G F b)", r"asks for F G !a \| G F b,"),
        ("G(a -> F G b) & F c", r"asks for G \(!a \| F G b\),"),
        ("G(a -> " + "X " * 12 + "b)", "too intricate"),
        ("!(" + "a U " * 40 + "b)", "too many nested"),
    ],
)
def test_other_formulas_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        every_letter(text)
