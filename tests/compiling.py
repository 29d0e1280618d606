"""A plugin that has XLA compile about four times as fast, for tests that do not turn on how it rounds.

The tests of rounding, with their child processes, run on XLA as users get it. `--stock-xla` does that for every test.
"""

import re

import jax
import pytest
from jax._src import compiler  # No public setting changes the options of all compilations for a while.

STOCK_FILES = (
    "controller/test_lookup.py",
    "reach/test_zonotopes.py",
    "reach/test_exponential.py",
    "reach/test_tightness.py",
    "numerics/test_many_states.py",
    "numerics/test_pads.py",
    "numerics/test_rules.py",
    "reach/test_geometry.py",
    "reach/test_obstacles.py",
    "model/test_lookup_tables.py",
    "numerics/test_interpreter.py",
)
"""Those under tests/ that hold compiled arithmetic to its pads."""
STOCK_NAMES = re.compile("rounding|rounded|mpmath|_bits_of|_hold_every_path")
"""The same, for single tests of other files, and those that compare the bits of two ways to compute."""
_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_QUICK_CODE_IS_LOADED = pytest.StashKey[bool]()


def pytest_addoption(parser):
    parser.addoption("--stock-xla", action="store_true", help="compile with XLA's own options in every test")


def pytest_configure(config):
    config.addinivalue_line("markers", "heavy: its kernels run long enough to be worth optimising")


def is_stock(item):
    name = item.path.relative_to(item.config.rootpath / "tests").as_posix()
    return bool(item.config.getoption("stock_xla") or name.startswith(STOCK_FILES) or STOCK_NAMES.search(item.name))


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not is_stock(item))  # So that loaded code seldom has to be dropped.


@pytest.fixture(scope="session")
def quick_options():
    """None, if this JAX does not know them."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK)()
    except jax.errors.JaxRuntimeError:
        return None
    return _QUICK


@pytest.fixture(autouse=True)
def compile_options(request, quick_options):
    """Those that are in force, beyond XLA's own."""
    stash, stock = request.config.stash, is_stock(request.node) or not quick_options
    if stock and stash.get(_QUICK_CODE_IS_LOADED, False):
        jax.clear_caches()
    stash[_QUICK_CODE_IS_LOADED] = not stock
    plain, options = compiler.get_compile_options, {} if stock else dict(quick_options)
    if request.node.get_closest_marker("heavy"):
        options.pop("xla_backend_optimization_level", None)

    def quick(*arguments, env_options_overrides=None, **more):
        return plain(*arguments, env_options_overrides=options | (env_options_overrides or {}), **more)

    with pytest.MonkeyPatch.context() as patch:
        if not stock:
            patch.setattr(compiler, "get_compile_options", quick)
        yield options
