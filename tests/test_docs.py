"""Runs the manual's snippets, page by page and in order, and checks its links.

A `toml` or `c` block is saved under the name in its first line. `console` blocks install or take minutes, so only the
files that they name are checked. A `text` block shows output.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxsl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELAY = """
jaxsl() { printf '%s\\0' "$@" >&ASK; echo >&ASK; read -r status; cat .stdout; cat .stderr >&2; return "$status"; }
"""


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def in_bash(script, call):
    """Runs a script whose `jaxsl` hands its arguments to this process, which has JAX loaded and its code compiled."""
    asked, ask = os.pipe()
    with open("log.out", "w") as output, open("log.err", "w") as error, open(asked) as commands:
        command = ["bash", "-ec", RELAY.replace("ASK", str(ask)) + script]
        options = {"stdout": output, "stderr": error, "pass_fds": [ask], "text": True}
        with subprocess.Popen(command, stdin=subprocess.PIPE, **options) as shell:
            os.close(ask)
            for line in commands:
                status, *texts = call(*line.split("\0")[:-1])
                for name, text in zip((".stdout", ".stderr"), texts, strict=True):
                    Path(name).write_text(text, "utf-8")
                print(status, file=shell.stdin, flush=True)
    return shell.returncode, Path("log.out").read_text("utf-8"), Path("log.err").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_snippets_run(page, call):
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            if code.startswith("cc ") and not shutil.which("cc"):
                pytest.skip("no C compiler")
            status, output, error = in_bash(code, call)
            assert status == 0 and "error" not in error.lower(), output + error
        elif language in ("toml", "c"):
            Path(code.split()[1]).write_text(code, "utf-8")
        else:
            assert language in ("console", "text")
    for path in re.findall(r"(?<![\w/])((?:scripts|experiments|tests|\.ci)/[\w./-]*\w)", text):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], (file, anchor)


def test_every_public_name_and_page_is_documented():
    api, readme = (ROOT / "docs/reference/api.md").read_text("utf-8"), PAGES[0].read_text("utf-8")
    assert all(f"`{name}" in api and getattr(jaxsl, name).__doc__ for name in jaxsl.__all__)
    assert all(name_of(page) in readme for page in PAGES[1:])
