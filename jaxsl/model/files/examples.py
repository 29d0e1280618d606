"""The problem files that ship with jaxsl."""

from importlib import resources


def examples() -> dict[str, str]:
    """The text of each shipped problem, by name."""
    files = sorted((resources.files("jaxsl") / "examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}
