"""Lets a second solver try what the first has left open."""

from collections.abc import Callable, Iterator

from jaxsl.model.claim import Claim
from jaxsl.proofs.verdict import judge
from jaxsl.routes.base import Outcome, Solver


class Succession:
    """`second` is given the first solver's last outcome, and gives None if it is not worth its time."""

    def __init__(self, claim: Claim, first: Solver, second: Callable[[Outcome], Solver | None]) -> None:
        self.claim, self.first, self.second = claim, first, second
        self.stopped_by: list[str] = []

    def __iter__(self) -> Iterator[Outcome]:
        for best in self.first:
            if best.final:
                break
            yield best
        self.stopped_by = self.first.stopped_by
        settled = best.final and self.claim.served_sets and rank(self.claim, best)[0]
        if not settled and (second := self.second(best)) is not None:
            first = best
            for outcome in second:
                if rank(self.claim, outcome) > rank(self.claim, best):
                    yield (best := outcome)
                if outcome.final:
                    break
            self.stopped_by = self.stopped_by if best is first else second.stopped_by
        yield best


def rank(claim: Claim, outcome: Outcome) -> tuple[bool, float]:
    """Whether it decides the claim, and the share that it serves."""
    controller = outcome.finding.controller
    return judge(claim, outcome.finding).controller.verdict != "unknown", controller.partition.share(controller.served)
