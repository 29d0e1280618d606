"""The exported C, compiled and run against `plan`, and the CSV."""

import csv
import ctypes
import dataclasses
import re
import shutil
import subprocess

import numpy as np
import pytest

import jaxsl

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
NAMES = ('=1+1 */ "quoted" \\ ??/ \n#error', "-débit 水\\", "007", "plain")
HARNESS = """
#define PLANT_DECLARATIONS_ONLY
#include "table.c"
void plan_all(const double *states, int *modes, int *served, int *extras, long count, int width) {
    for (long i = 0; i < count; i++) {
        served[i] = plant_plan(states + i * PLANT_STATES, modes + i * PLANT_STEPS);
        for (int j = 0; j < width; j++) extras[i * width + j] = EXTRA(states + i * PLANT_STATES, j - 1);
    }
}
"""


def compiled(controller, folder, extra="0*"):
    controller.export(folder / "table.c", prefix="plant")
    (folder / "harness.c").write_text(f"#define EXTRA(x, j) {extra}(x, j)\n".replace("0*(x, j)", "0") + HARNESS)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-O2", "-fPIC"]
    subprocess.run(
        ["cc", *flags, "-shared", "-nostdlib", "table.c", "harness.c", "-o", "table.so"], cwd=folder, check=True
    )
    return ctypes.CDLL(str(folder / "table.so"))


def awkward_states(grid, count=100_000):
    """Inside and outside, on faces and next to them, whole turns away, and not finite."""
    generator = np.random.default_rng(0)
    states = grid.box.low + generator.uniform(-0.05, 1.05, (count, grid.dimension)) * grid.box.widths
    for axis, edges in enumerate(grid.edges):
        faces, kind = generator.choice(edges, count), generator.integers(40, size=count)
        turned = states[:, axis] + grid.box.widths[axis] * generator.integers(-50, 50, count)
        odd = generator.choice([np.nan, np.inf, -np.inf, 1e300, -1e18], count)
        options = [faces, np.nextafter(faces, -np.inf), np.nextafter(faces, np.inf), turned, odd]
        states[:, axis] = np.select([kind < 4, kind < 7, kind < 10, kind < 12, kind < 13], options, states[:, axis])
    return states


@needs_compiler
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("two-tank", []),
        ("two-tank", ["goal.kind=reach", "goal.steps=7"]),
        ("dcdc", []),
        ("swing-up", []),
        ("tag-chase", []),
        ("tag-chase", ["goal.pursuer_sees_move=true"]),
    ],
)
def test_c_agrees_with_plan(name, overrides, tmp_path):
    controller = jaxsl.synthesize(jaxsl.load_problem(name, overrides)).controller
    extra = "plant_is_safe" if name == "dcdc" else "plant_reply" if controller.replies is not None else "0*"
    library, states = compiled(controller, tmp_path, extra), awkward_states(controller.grid)
    expected = controller.plan(states)
    modes, served, extras = (np.full(shape, 99, np.intc) for shape in (expected.shape, len(states), (len(states), 8)))
    library.plan_all(
        *(ctypes.c_void_p(a.ctypes.data) for a in (states, modes, served, extras)), ctypes.c_long(len(states)), 8
    )
    np.testing.assert_array_equal(modes, expected)
    np.testing.assert_array_equal(served, expected[:, 0] >= 0)
    assert 0.3 < served.mean() < 0.9
    if name == "dcdc":
        np.testing.assert_array_equal(extras, np.pad(controller.safe_modes(states), [(0, 0), (1, 5)]))
        assert int(re.search(r"take (\d+) bytes", (tmp_path / "table.c").read_text())[1]) < 64 * 1024
        assert (tmp_path / "table.so").stat().st_size < 64 * 1024
    elif extra == "plant_reply":
        np.testing.assert_array_equal(extras, np.hstack([controller.plan(states, mode) for mode in range(-1, 7)]))


@needs_compiler
def test_names_stay_text_in_c(two_tank, tmp_path):
    library = compiled(dataclasses.replace(two_tank.controller, name=NAMES[0], mode_names=NAMES), tmp_path)
    assert tuple(name.decode() for name in (ctypes.c_char_p * 4).in_dll(library, "plant_mode_names")) == NAMES
    assert list((ctypes.c_double * 8).in_dll(library, "plant_inputs")) == [0, 0, 0, 1, 1, 0, 1, 1]
    with pytest.raises(jaxsl.InputError, match="no C name"):
        two_tank.controller.export(tmp_path / "x.c", prefix="a b")


def test_csv_holds_the_table_and_no_formula(two_tank, call, tmp_path):
    controller = dataclasses.replace(two_tank.controller, mode_names=NAMES, states=("@x", "θ"))
    controller.save(tmp_path / "c.npz")
    assert call("export", "c.npz", "--to", "csv", "--out", "t.csv")[0] == 0
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    numbers = np.array([row[:-1] for row in rows], float)
    assert header[:5] == ["'@x_low", "'@x_high", "θ_low", "θ_high", "value"] and len(rows) == two_tank.proved.sum()
    np.testing.assert_array_equal(numbers[:, 5:], controller.plan(numbers[:, [0, 2]]))
    assert {row[-1] for row in rows} == {"'" + NAMES[0].replace("\n", " "), "'" + NAMES[1], "'007", "plain"}
