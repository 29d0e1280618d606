"""The tree is as the table in docs/architecture.md says: imports run one way, and proofs import no guesses."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxsl"
ARCHITECTURE = ROOT / "docs" / "architecture.md"
ROWS = re.findall(r"^\| (`.*?) \| (yes|no) \|", ARCHITECTURE.read_text("utf-8"), re.MULTILINE)
TRUSTED = {name: answer == "yes" for names, answer in ROWS for name in re.findall(r"`(\w+)", names)}
"""In the table's order: whether each part can make a verdict false."""


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def imported_parts(path):
    for package, *rest in (name.split(".") for name in imported_names(path)):
        assert [package, *rest[:1]] != ["jax", "_src"], path
        if package == "jaxsl" and rest and rest != ["__version__"]:
            yield rest[0]


def test_the_table_names_every_part():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} - set(TRUSTED) == set()


def test_each_part_imports_only_from_those_above_it():
    order = list(TRUSTED)
    for path in PACKAGE.rglob("*.py"):
        assert [part for part in imported_parts(path) if order.index(part) > order.index(part_of(path))] == [], path


def test_what_can_make_a_verdict_false_imports_no_guess():
    trusted = {part for part, answer in TRUSTED.items() if answer}
    assert trusted == {"numerics", "model", "reach", "abstraction", "controller", "proofs", "checker"}
    for path in PACKAGE.rglob("*.py"):
        if part_of(path) in trusted:
            assert set(imported_parts(path)) <= trusted | {"errors", "limits", "runtime"}, path


def test_each_folder_says_which_side_it_is_on():
    for path in PACKAGE.glob("*/__init__.py"):
        sentence = f"{'A' if TRUSTED[part_of(path)] else 'No'} proof depends on this folder."
        assert sentence in ast.get_docstring(ast.parse(path.read_text("utf-8"))), path


def test_tests_lie_in_folders_named_like_the_source():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - set(TRUSTED) == set()


def test_the_functions_that_the_guarantees_name_exist():
    theory = "".join(page.read_text("utf-8") for page in [*(ROOT / "docs" / "theory").glob("*.md"), ARCHITECTURE])
    named = re.findall(r"`(\w+(?:\.\w+)+)\.(\w+)`", theory)
    assert len(named) > 20
    for module, function in named:
        assert f"def {function}(" in (PACKAGE / f"{module.replace('.', '/')}.py").read_text("utf-8"), (module, function)


def test_no_module_imports_itself_through_others():
    """Imports within functions, and those only for type checking, count too."""
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        names = set(imported_names(path))
        graph[module] = (names | {name.rpartition(".")[0] for name in names}) & set(paths)
    assert "jaxsl.controller.policy" in graph["jaxsl.controller.tables"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_files_that_the_docs_name_exist():
    pages = "".join(path.read_text("utf-8") for path in (ROOT / "docs").rglob("*.md"))
    named = set(re.findall(r"`((?:\w+/)+\w+\.py)`", pages))
    assert (
        len(named) > 20
        and {name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()} == set()
    )
