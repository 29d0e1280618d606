"""The gallery keeps up with the examples."""

import re
from pathlib import Path

from jaxsl.model.files.examples import examples

DOCS = Path(__file__).parents[2] / "docs"


def test_each_example_has_its_entry_and_a_small_picture():
    page = (DOCS / "how-to" / "gallery.md").read_text("utf-8")
    assert sorted(re.findall(r"^\*\*(\S+)\.\*\* ", page, re.MULTILINE)) == sorted(examples())
    for name in examples():
        assert f"(../images/{name}.png)" in page and (DOCS / "images" / f"{name}.png").stat().st_size < 60_000
