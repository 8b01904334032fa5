"""Exact discovery: partial sums along a spanning tree.

Each agent sends one total, and for each neighbour the number of that neighbour's frame that went into it. The
neighbour remembers what that frame contributed, takes it off, and is left with the sum of the sender's side of the
tree. Every frame carries the whole state, so a loss only delays. A branch is added only if it shares no bus with
those already added, so nothing is counted twice even while the tree is changing.
"""

from dataclasses import dataclass

from controller.core.discover.totals import Packing

NONE = 0xFFFF
"""In a 16-bit field of the frame: no frame, or no bus."""


@dataclass(slots=True)
class Branch:
    """What lies beyond one neighbour."""

    packed: int
    sequence: int
    oldest_t: float
    """When its oldest part was current."""
    bid: int
    """Its highest bid for the next restoration step."""


class Summation:
    branches: dict[int, Branch]
    sequence: int
    sent: dict[int, tuple[int, dict[int, int]]]
    """By frame number: the total that was sent, and the branches in it."""

    def __init__(self, packing: Packing, me: int, frames_kept: int) -> None:
        self.packing = packing
        self.me = me
        self.frames_kept = frames_kept
        self.branches = {}
        self.sequence = 0
        self.sent = {}

    def add(self, own: int, neighbours: list[int], since_t: float) -> tuple[int, dict[int, Branch]]:
        """The total over this bus and the given neighbours' branches, and the branches that could be used."""
        total = own
        used = {}
        members = self.packing.member_mask
        for near in neighbours:
            branch = self.branches.get(near)
            if branch is not None and branch.oldest_t > since_t and not branch.packed & total & members:
                total += branch.packed
                used[near] = branch
        return total & self.packing.mask, used

    def publish(self, total: int, used: dict[int, Branch]) -> int:
        """Note a total as sent, and give its frame number."""
        self.sequence = (self.sequence + 1) % NONE
        self.sent[self.sequence] = (total, {near: branch.packed for near, branch in used.items()})
        self.sent.pop((self.sequence - self.frames_kept) % NONE, None)
        return self.sequence

    def receive(self, sender: int, total: int, sequence: int, mine: int, oldest_t: float, bid: int) -> None:
        """Take in a neighbour's total, which holds this agent's frame number ``mine``."""
        if mine != NONE:
            if mine not in self.sent:
                self.branches.pop(sender, None)
                return
            sent, parts = self.sent[mine]
            total = total - sent + parts.get(sender, 0) & self.packing.mask
        self.branches[sender] = Branch(total, sequence, oldest_t, bid)
