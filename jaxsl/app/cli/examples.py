"""`jaxsl examples`."""

import sys
import textwrap
from typing import Annotated

from jaxsl.app.cli.arguments import Argument
from jaxsl.app.cli.terminal import say
from jaxsl.errors import InputError, suggestion
from jaxsl.model.files.examples import examples as shipped


def examples(name: Annotated[str | None, Argument(metavar="NAME", help="The one to print.")] = None) -> None:
    """List the shipped problems, or print one to start your own from."""
    texts = shipped()
    if name is None:
        for key, text in texts.items():
            summary = text.partition("\n")[0].lstrip("# ")
            line = f"{key:18}{summary}"
            say(textwrap.fill(line, 80, subsequent_indent=" " * 18) if sys.stdout.isatty() else line)
    elif name.removesuffix(".toml") in texts:
        say(texts[name.removesuffix(".toml")].rstrip("\n"))
    else:
        raise InputError(f"There is no example {name!r}. {suggestion(name, texts)}")
