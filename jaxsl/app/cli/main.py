"""The `jaxsl` command: its subcommands, and how errors become exit statuses."""

import sys
import warnings
from typing import Any, NoReturn

import jaxsl
from jaxsl.app.cli import constants, examples, export, failures, plot, simulate, sweep, synth, verify
from jaxsl.app.cli.arguments import parse
from jaxsl.app.cli.terminal import tell

_ABOUT = "Switching controllers with proofs. Exit status: 0 proved, 1 another verdict, 2 bad input or a failure."
_COMMANDS = (
    synth.synth,
    verify.verify,
    simulate.simulate,
    plot.plot,
    export.export,
    sweep.sweep,
    constants.constants,
    examples.examples,
)


def _warn(message: Any, *_: Any, **__: Any) -> None:
    tell("warning", message)


def main(arguments: list[str] | None = None) -> NoReturn:
    with warnings.catch_warnings(), failures.reported():
        warnings.showwarning = _warn
        try:
            parse(_COMMANDS, sys.argv[1:] if arguments is None else arguments, _ABOUT, jaxsl.__version__)()
        except KeyboardInterrupt:
            sys.exit(130)
    sys.exit(0)
