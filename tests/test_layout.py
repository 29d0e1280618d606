"""Imports run one way."""

import ast
from pathlib import Path

ORDER = (
    "errors limits memory arrays precision files model intervals tracing language lipschitz tuning flow grid "
    "recursions paper noise controller routes result synthesis analysis sampling simulation plots sweep cli __main__ "
    "__init__"
)


def test_each_part_imports_only_from_earlier_ones():
    package, order = Path(__file__).parents[1] / "jaxsl", ORDER.split()
    for path in package.rglob("*.py"):
        own = order.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level and not node.module.startswith("jax._src"), path
                for parts in (f"{node.module}.{alias.name}".split(".") for alias in node.names):
                    assert parts[0] != "jaxsl" or order.index(parts[1]) <= own, (path, node.module)
