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
        settled = best.final and self.claim.served_sets and self._rank(best)[0]
        second = None if settled else self.second(best)
        for outcome in second or ():
            if second is not None and self._rank(outcome) > self._rank(best):
                best, self.stopped_by = outcome, second.stopped_by
                yield outcome._replace(final=False)
            if outcome.final:
                break
        yield best._replace(final=False)

    def _rank(self, outcome: Outcome) -> tuple[bool, float]:
        controller = outcome.finding.controller
        decided = judge(self.claim, outcome.finding).controller.verdict != "unknown"
        return decided, controller.partition.share(controller.served)
