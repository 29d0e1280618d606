"""Makes commands of annotated functions. It uses argparse, as the richer libraries take a tenth of a second to load."""

import argparse
import inspect
import sys
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from jaxsl.app.cli.terminal import say
from jaxsl.errors import suggestion


class Option(NamedTuple):
    """With `Annotated`, describes --name. A `bool` is a flag, and a list may be given several times."""

    metavar: str | None = None
    help: str = ""
    flag: str | None = None
    """If it is not the parameter's name."""


class Argument(Option):
    """The same for a value that is known by its place."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(
            f"error: {message.rstrip('.?')}{'?' if message.endswith('?') else '.'} See `{self.prog} --help`.",
            error=True,
        )
        sys.exit(2)

    def print_help(self, file: Any = None) -> None:
        say(self.format_help().rstrip(), error=file is sys.stderr)


def parse(commands: Sequence[Callable[..., None]], words: list[str], about: str, version: str) -> Callable[[], None]:
    """The call that the words ask for. Help and errors end the process."""
    named = {command.__name__: command for command in commands}
    if words and words[0] in named:
        command = named[words[0]]
        values = _values(command, words[1:])
        return lambda: command(**values)
    parser = _Parser("jaxsl", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxsl {version}", help="Print the version.")
    listing = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in named.items():
        listing.add_parser(name, help=(command.__doc__ or "").partition(". ")[0].rstrip(".") + ".")
    if words and not words[0].startswith("-"):
        parser.error(f"There is no command {words[0]!r}. {suggestion(words[0], named)}")
    parser.parse_args(words[:1])
    parser.print_help(sys.stderr)
    sys.exit(2)


def _values(command: Callable[..., None], words: list[str]) -> dict[str, Any]:
    parser = _Parser(f"jaxsl {command.__name__}", description=command.__doc__, allow_abbrev=False)
    takes_value = dict(_add(parser, one) for one in inspect.signature(command).parameters.values())
    joined, rest = [], iter(words)
    for word in rest:
        if word == "--":
            joined += [word, *rest]
        elif takes_value.get(word) and (value := next(rest, None)) is not None:
            joined.append(f"{word}={value}")  # Or argparse would take a value such as -1,2 for an option.
        elif word.startswith("--") and (flag := word.partition("=")[0]) not in (*takes_value, "--help"):
            parser.error(f"There is no option {flag}. {suggestion(flag, filter(None, takes_value))}")
        else:
            joined.append(word)
    return vars(parser.parse_args(joined))


def _add(parser: _Parser, parameter: inspect.Parameter) -> tuple[str, bool]:
    """Gives the option's flag, or nothing for an argument, and whether a value follows it."""
    kind, about = typing.get_args(parameter.annotation)
    kind, name = (typing.get_args(kind) or [kind])[0], parameter.name
    required = parameter.default is parameter.empty
    shown = "" if required or parameter.default is None or kind is bool else f" [default: {parameter.default}]"
    text = (about.help + shown).replace("%", "%%")
    if isinstance(about, Argument):
        parser.add_argument(name, type=kind, metavar=about.metavar, help=text, nargs=None if required else "?")
        return "", False
    flag = about.flag or "--" + name.replace("_", "-")
    if kind is bool:
        parser.add_argument(flag, dest=name, action="store_true", help=text)
    else:
        how: dict[str, Any] = {"action": "append"} if typing.get_origin(kind) is list else {"type": kind}
        how |= {"required": True} if required else {"default": parameter.default}
        parser.add_argument(flag, dest=name, metavar=about.metavar or "N", help=text, **how)
    return flag, kind is not bool
