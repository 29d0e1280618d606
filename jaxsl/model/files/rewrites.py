"""What to write in place of a form that expressions do not have.

A rewrite means exactly what the form means where it comes from. If a form has two meanings, both are named.
"""

import re

from jaxsl.errors import suggestion
from jaxsl.model.files.functions import FUNCTIONS
from jaxsl.model.files.scope import Scope
from jaxsl.model.files.tokens import Token, is_decimal_comma

_FUNCTIONS = {
    "sine": "Did you mean 'sin'?",
    "cosine": "Did you mean 'cos'?",
    "ln": "Did you mean 'log'?",
    "sgn signum": "Did you mean 'sign'?",
    "tg": "Did you mean 'tan'?",
    "ceiling": "Did you mean 'ceil'?",
    "lg ld": "Write log10(x) for the base 10, or log2(x) for the base 2.",
    "cot cotan ctg": "Write 1/tan(x), or cos(x)/sin(x) if x can reach pi/2.",
    "sec": "Write 1/cos(x).",
    "csc cosec": "Write 1/sin(x).",
    "coth": "Write 1/tanh(x).",
    "sech": "Write 1/cosh(x).",
    "csch": "Write 1/sinh(x).",
    "acot arccot": "Write atan(1/x), or pi/2 - atan(x) for values from 0 to pi.",
    "asec arcsec": "Write acos(1/x).",
    "acsc arccsc": "Write asin(1/x).",
    "sind": "Write sin(x*pi/180).",
    "cosd": "Write cos(x*pi/180).",
    "tand": "Write tan(x*pi/180).",
    "asind acosd atand atan2d": "Write the function without its d, times 180/pi.",
    "deg2rad radians": "Write x*pi/180.",
    "rad2deg degrees": "Write x*180/pi.",
    "exp2": "Write 2^x.",
    "exp10": "Write 10^x.",
    "expm1": "Write exp(x) - 1.",
    "log1p": "Write log(1 + x).",
    "sqr": "Write x^2 for the square, or sqrt(x) for the root.",
    "cbrt": "Write sign(x)*abs(x)^(1/3).",
    "hypot norm": "For the length of (x, y), write sqrt(x^2 + y^2).",
    "round rint": "Write floor(x + 0.5), which rounds halves up.",
    "trunc fix int": "Write sign(x)*floor(abs(x)).",
    "rem fmod": "Write sign(a)*mod(abs(a), abs(b)).",
    "sat saturate saturation clamp limit": "Write clip(x, low, high).",
    "heaviside step": "Write (x > 0), or (x >= 0) for the value 1 at 0.",
    "relu": "Write max(x, 0).",
    "sigmoid logistic expit": "Write 1/(1 + exp(-x)).",
    "ifelse iif if_else piecewise select": "Write if(condition, a, b).",
    "interp1 lookup table": "Write interp(x, [x1, x2, ...], [y1, y2, ...]). Past the table it keeps the end values.",
    "diff der": "An expression cannot read a rate. Name that rate under [definitions], and use the name.",
    "rand randn random": "Put a random term under [noise], or a bound on it under [disturbance].",
    "last prev previous": "Only a rule under [switching] can read an input's last value, as last(input).",
}
_BY_FUNCTION = {name: rewrite for names, rewrite in _FUNCTIONS.items() for name in names.split()}
_SYMBOLS = {
    "%": "Write mod(a, b) for a remainder, and a/100 for a percentage. A comment starts with #, after the quotes.",
    "#": "A comment goes after the closing quote.",
    "?": "Write if(condition, a, b).",
    "|": "Write abs(x) for |x|.",
    "! ~ ¬": "To negate a comparison, write not (a < b).",
    "[ ] { }": "Group with ( and ). Square brackets are for the two lists of interp.",
    "√": "Write sqrt(x).",
    "=": "A test for equality is written in parentheses, as in (heater == 1). The others are <=, >= and !=.",
    "±": "Give a bound as one number, and a range as [low, high].",
}
_BY_SYMBOL = {symbol: rewrite for symbols, rewrite in _SYMBOLS.items() for symbol in symbols.split()}
_SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
_RATE = re.compile(r"(.+?)(?:['′\u0307]+|_?(?:dot|prime))|d_?(.+?)(?:_?/?dt)?|d/dt ?\(?(.+?)\)?|der\((.+)\)")


def state_of_rate(name: str, states: list[str]) -> str | None:
    """The state x, if `name` is x', dx, dx/dt, x_dot or the like."""
    match = _RATE.fullmatch(name)
    return next((state for state in match.groups() if state in states), None) if match else None


def readings(whole: str, fraction: str) -> str:
    """What to write for `whole,fraction`."""
    if len(fraction) == 3 and fraction.isdigit() and whole.strip("-0"):
        decimal = f"{whole}.{fraction}".rstrip("0").rstrip(".")
        return f"Write {whole}{fraction} if the comma marks thousands, or {decimal} if it marks decimals."
    return f"Write decimals with a point, not a comma: {whole}.{fraction}."


def without_unit(number: str, unit: str) -> str:
    if unit in ("°", "deg", "degrees"):
        return f'Numbers carry no units. For an angle in radians, write "{number}*pi/180".'
    if unit in _SECONDS:
        seconds = float(re.sub("[−–]", "-", number)) * _SECONDS[unit]
        return f"Numbers carry no units. If the rates are per second, write {seconds:.14g}."
    return "Numbers carry no units. Convert it to the units that the rest of the file uses."


def unknown_name(tokens: list[Token], position: int, scope: Scope) -> str:
    name, following = tokens[position].text, tokens[position + 1]
    if name in scope.pending:
        return f"{name!r} is not defined yet. Each line may use only those above it."
    if name in FUNCTIONS:
        inverse = f", and its inverse is a{name}(x)" if f"a{name}" in FUNCTIONS else ""
        power = (
            f" Its square is {name}(x)^2{inverse}." if following.text == "^" or following.kind == "superscript" else ""
        )
        return f"a function needs parentheses, as in {name}(x).{power}"
    if name == "e":
        hint = (
            "Write exp(x) for e^x." if following.text == "^" else "Write exp(1) for Euler's number, or 1e-3 for 10⁻³."
        )
    elif name in ("t", "time") and "state" in scope.variables:
        hint = (
            f'The dynamics cannot read the time. Add a state {name} with the rate "1" and a safe range, and list it '
            "under periodic if what it drives repeats."
        )
    elif name == "period":
        hint = 'To use the period here, name its value under [parameters], as T = 0.1, and write period = "T".'
    elif name.lower() in ("inf", "infinity", "nan"):
        hint = "Give a finite number. Only a side of a box may be inf or -inf."
    elif state_of_rate(name, scope.variables.get("state", [])):
        hint = _BY_FUNCTION["der"]
    else:
        hint = _indexed(tokens, position, scope) or suggestion(name, _offered(scope), symbols=True)
    return f"the name {name!r} is unknown. {hint}"


def _offered(scope: Scope) -> list[str]:
    """The names to suggest. Variables come first, since a long list is cut short."""
    variables = [name for names in scope.variables.values() for name in names]
    return list(dict.fromkeys([*variables, *(name for name in scope.meanings if name != "π")]))


def unknown_function(tokens: list[Token], position: int, scope: Scope) -> str:
    name = tokens[position].text
    hint = _BY_FUNCTION.get(name.lower()) or _indexed(tokens, position, scope)
    return f"the function {name!r} is unknown. {hint or suggestion(name, FUNCTIONS)}"


def _indexed(tokens: list[Token], position: int, scope: Scope) -> str | None:
    """The rewrite of x(1), as MATLAB counts, or of x[0], as Python does."""
    name, *rest = (token.text for token in tokens[position : position + 4])
    match = re.fullmatch(r"\(([0-9]{1,4})\)|\[([0-9]{1,4})\]", "".join(rest))
    kinds = [kind for kind, names in scope.variables.items() if any(n.rstrip("_0123456789") == name for n in names)]
    kind = kinds[0] if kinds else {"x": "state", "y": "state", "u": "input"}.get(name, "")
    if match is None or not (names := scope.variables.get(kind)):
        return None
    index, start = (int(match[1]) - 1, 1) if match[1] else (int(match[2]), 0)
    if 0 <= index < len(names):
        return f"The {kind}s go by their names: write {names[index]} for {name}{match[0]}, counting from {start}."
    return f"The {kind}s go by their names, which are {', '.join(names)}."


def misplaced(tokens: list[Token], position: int, scope: Scope) -> str:
    """The hint for a token that cannot stand where it does."""
    token, previous = tokens[position], tokens[position - 1]
    if is_decimal_comma(tokens, position):
        return f"a comma inside a number is ambiguous. {readings(previous.text, tokens[position + 1].text)}"
    if previous.kind == "number" and token.text in ("°", "℃", "℉"):
        is_temperature = tokens[position + 1].text in ("C", "F", "K")
        return f"a unit follows the number. {without_unit(previous.text, '℃' if is_temperature else token.text)}"
    if previous.kind == "name" and (indexed := _indexed(tokens, position - 1, scope)):
        product = f" For a product, write {previous.text}*(...)." if token.text == "(" else ""
        return f"{previous.text!r} takes no index. {indexed}{product}"
    if previous.kind == "name" and [token.text for token in tokens[position : position + 3]] == ["(", "t", ")"]:
        return f"{previous.text!r} takes no argument. Write {previous.text} alone for its value now."
    if token.text in ("if", "else"):
        return f"a choice is written as a function. {_BY_SYMBOL['?']}"
    if token.text == previous.text == "/":
        return "there is no //. Write floor(a/b). A comment starts with #, after the quotes."
    if token.kind == "symbol" and token.text != "(":
        return f"{token.text!r} does not belong here. {_BY_SYMBOL.get(token.text, '')}".strip()
    return _juxtaposed(tokens, position, scope)


def _juxtaposed(tokens: list[Token], position: int, scope: Scope) -> str:
    token, previous = tokens[position], tokens[position - 1]
    if token.kind == previous.kind == "number":
        return "two numbers follow each other. Write a number with no spaces and one point at most."
    after_number = previous.kind == "number" and token.kind == "name"
    following = tokens[position + 1].text
    if after_number and token.text == "e" and following == "^" and "e" not in scope:
        return f"an operator is missing. Write {previous.text}*exp(x) for {previous.text} times e^x."
    units = without_unit(previous.text, token.text) if after_number else ""
    if after_number and token.text not in scope and following != "(":
        return f"{token.text!r} is no name here. {units}"
    product = f"an operator is missing. For a product, write {previous.text}*{token.text}{'...)' * (token.text == '(')}"
    if position > 1 and tokens[position - 2].text in ("/", "^"):
        product += f", in parentheses if all of it comes under the {tokens[position - 2].text}"
    spaced = after_number and previous.end < token.start and following != "("
    return f"{product}. Or is it a unit? {units}" if spaced else f"{product}."
