"""Passes a controller through the checker."""

import io

import numpy as np

import jaxsl
from jaxsl.checker import run, search, tables
from jaxsl.checker.claim import Claim


def assert_verified(controller, most=60):
    """A small table is checked whole. Of a large one, the whole-table checks and `most` seeded entries are."""
    if np.count_nonzero(controller.patterns[0] >= 0) <= most or controller.kind == "capture":
        found = jaxsl.verify(controller, workers=1)
        assert found or not controller.served.any() and found.verdict == "inconclusive", found.summary()
        return
    controller._write(file := io.BytesIO())
    file.seek(0)
    with run._precise():
        claim = Claim(*run.read(file))
        tables.check(claim)
        for part in np.random.default_rng(0).choice(np.flatnonzero(claim.served), most, replace=False):
            search.check(claim, tables.block_of(claim, part))
