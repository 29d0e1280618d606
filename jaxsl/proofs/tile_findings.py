"""From the won and impossible tiles to a controller."""

from typing import Any

import numpy as np

from jaxsl.model.problem import Problem
from jaxsl.model.tiling import Tiling
from jaxsl.numerics.arrays import narrowest_int
from jaxsl.proofs.adversary import HOSTILE
from jaxsl.proofs.feedback import promised_steps
from jaxsl.proofs.findings import Finding, assumptions, controller_of
from jaxsl.proofs.tile_feedback import FeedbackProof
from jaxsl.proofs.tile_patterns import PatternProof, Won
from jaxsl.proofs.tile_refutation import Refutation


def of_feedback(proof: FeedbackProof, refutation: Refutation, *, held: bool) -> Finding:
    """With `held`, the controller is one for `step`. For `stay` without that, the tiles that the proof has not
    shielded list only their own mode as safe.
    """
    problem, (tiling, nodes) = proof.propagator.setting.problem, proof.tree.tiling()
    won, (modes, holds, memory) = proof.won[nodes], proof.chosen[:, nodes]
    tables: dict[str, Any] = {
        "patterns": modes[None],
        "values": promised_steps(won, np.where(won, proof.values[nodes], 0)),
    }
    if held or np.any(holds > 1):
        tables["holds"] = np.maximum(holds, 1)
    elif problem.goal.kind == "stay":
        tables["allowed"] = allowed = np.arange(problem.system.modes)[:, None] == modes
        place = np.full(len(proof.tree), -1)
        place[nodes] = np.arange(tiling.size)
        for shielded, safe in proof.shielded:  # Won tiles are never cut, so each is still a tile.
            allowed[:, place[shielded]] |= safe
    most = {} if problem.goal.kind == "stay" else {"most_steps": int(np.max(tables["values"], where=won, initial=0))}
    return _finding(problem, tiling, refutation.impossible[nodes], memory, tables, most | _kind(refutation))


def for_steps(problem: Problem, endless: Finding) -> Finding:
    """From a finding for `stay` without the problem's steps. What is impossible for ever may not be for those."""
    controller, steps = endless.controller, problem.goal.steps
    assert controller.kind == problem.goal.kind == "stay" and steps and not controller.needs_step
    assert isinstance(controller.partition, Tiling)
    won = controller.served
    tables = {
        "patterns": controller.patterns,
        "values": np.where(won, np.float32(steps), np.inf),
        "periods": np.where(won, np.int32(steps), np.int32(-1)),
    }
    return _finding(problem, controller.partition, np.zeros_like(won), np.zeros(len(won)), tables, {})


def of_patterns(proof: PatternProof, refutation: Refutation) -> Finding:
    problem, (tiling, nodes) = proof.problem, proof.tree.tiling()
    steps, size = problem.goal.steps or 0, tiling.size
    place = np.full(len(proof.tree), -1)
    place[nodes] = np.arange(size)
    tubes = np.zeros((steps + 1, problem.dimension, size)), np.zeros((steps + 1, size))
    whole = Won(
        nodes, np.full((steps, size), -1), np.zeros(size, np.int32), *tubes, *np.zeros((2, problem.dimension, size))
    )
    for record in proof.records:
        uncut = place[record.tiles] >= 0
        for table, part in zip(whole[1:], record[1:], strict=True):
            table[..., place[record.tiles[uncut]]] = part[..., uncut]
    misses = problem.near(whole.centers[-1].T, problem.target or problem.safe) - problem.reference
    tables = {
        "patterns": whole.patterns,
        "values": np.where(whole.patterns[0] >= 0, np.linalg.norm(misses, axis=1), np.inf).astype(np.float32),
        "tube_centers": np.swapaxes(whole.centers, 1, 2),
        "tube_radii": whole.radii,
        "weights": proof.norm.weights,
    }
    return _finding(problem, tiling, refutation.impossible[nodes], whole.memory, tables, _kind(refutation))._replace(
        later=proof.later[nodes]
    )


def _kind(refutation: Refutation) -> dict[str, Any]:
    return HOSTILE if refutation.hostile else {}


def _finding(
    problem: Problem, tiling: Tiling, impossible: np.ndarray, memory: np.ndarray, tables: dict, details: dict
) -> Finding:
    tables["patterns"] = tables["patterns"].astype(narrowest_int(problem.system.modes))
    sentences = assumptions(problem, rigorous=True, continuous=problem.goal.continuous)
    next_memory = np.maximum(memory, 0).astype(np.int32) if tiling.roots > 1 else None
    controller = controller_of(
        problem, problem, tiling, next_memory=next_memory, assumptions=tuple(sentences), **tables
    )
    return Finding(controller, impossible, {"tiles": tiling.size} | details)
