"""The spanning tree of a meshed radio graph, rooted at the most senior agent within reach."""

from dataclasses import dataclass

from controller.core.discover.summation import NONE
from controller.core.plan import Plan

# News of the root waits half a TDMA frame at each hop on average, and a whole one more where a frame is lost.
_HOP_FRAMES = 1.5


@dataclass(slots=True)
class Route:
    root: int
    """The root's rank."""
    hops: int
    root_t: float
    """When the root last spoke. This is how a dead root's name dies out, where it could go round a loop for ever."""
    parent: int


class Tree:
    offers: dict[int, Route]

    def __init__(self, plan: Plan, me: int, silence_s: float) -> None:
        self.me = me
        self.rank = plan.rank[me]
        self.silence_s = silence_s
        self.hop_s = _HOP_FRAMES * plan.frame_s
        self.most_hops = 2 * plan.diameter + 2
        self.offers = {}

    def choose(self, t: float, neighbours: list[int]) -> tuple[Route, list[int]]:
        """This agent's route, and those of the live neighbours that are its parent or its children."""
        best = Route(self.rank, 0, t, NONE)
        children = []
        for near in neighbours:
            offer = self.offers.get(near)
            if offer is None:
                continue
            if offer.parent == self.me:
                children.append(near)
            elif (offer.root, offer.hops + 1) < (best.root, best.hops) and (
                t - offer.root_t < self.silence_s + min(offer.hops, self.most_hops) * self.hop_s
            ):
                best = Route(offer.root, min(offer.hops + 1, NONE), offer.root_t, near)
        return best, children if best.parent == NONE else [best.parent, *children]
