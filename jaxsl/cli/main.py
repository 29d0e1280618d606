"""The `jaxsl` command: its subcommands, and how errors become exit statuses."""

import sys
import warnings
from typing import Annotated, Any

import typer

import jaxsl
from jaxsl.cli import constants, examples, export, failures, plot, simulate, sweep, synth, verify
from jaxsl.cli.terminal import say

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    synth.synth,
    verify.verify,
    constants.constants,
    simulate.simulate,
    plot.plot,
    export.export,
    sweep.sweep,
    examples.examples,
):
    # Typer would give some errors the exit status 1, so they are caught before they reach it.
    app.command()(failures.reported()(command))


def _version(wanted: bool) -> None:
    if wanted:
        say(f"jaxsl {jaxsl.__version__}")
        sys.exit(0)


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Switching controllers with proofs. Exit status: 0 proved, 1 another verdict, 2 bad input or a failure."""


def _warn(message: Any, *_: Any, **__: Any) -> None:
    say(f"warning: {message}", error=True)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _warn
        app(arguments, prog_name="jaxsl")
