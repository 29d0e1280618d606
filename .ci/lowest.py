"""Usage: lowest.py python|packages. Prints the lowest versions that pyproject.toml allows."""

import re
import sys
import tomllib
from pathlib import Path


def pin(requirement: str) -> str:
    if not (bounded := re.match(r"([^<>=!~;]+)>=\s*([\w.]+)", requirement)):
        sys.exit(f"Give {requirement!r} a lower bound in pyproject.toml, as in name>=1.2.")
    return f"{bounded[1].strip()}=={bounded[2]}"


project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
if sys.argv[1] == "python":
    print(project["requires-python"].removeprefix(">="))
else:
    print(*map(pin, project["dependencies"]))
