"""The faults that a bus finds in its links, its neighbours' settings and its own timekeeping."""

import math

from comms.link import Link
from controller.core.discover.picture import Picture, bits
from controller.core.plan import Plan
from controller.core.wording import listed

WARM_UP_S = 1.5
"""After a start, links and meters get this long to come up before anything is said of them."""
# Up to here, following the senior neighbour's slots hides an offset; beyond, the journals' timeline suffers.
_OFFSET_SLOTS = 0.8
# A computer that misses this share of its slots for this many seconds delays discovery.
_MISSED_SPAN_S = 5
_MISSED_SHARE = 0.1


class RadioFaults:
    missed: list[tuple[float, int]]
    """The count of missed slots at a few recent times."""
    unreadable: dict[int, tuple[float, str]]
    """When each neighbour last sent a frame that could not be read, and why."""

    def __init__(self, plan: Plan, link: Link) -> None:
        self.plan = plan
        self.link = link
        self.missed = []
        self.unreadable = {}

    def dropped(self, t: float, sender: int, why: str) -> None:
        if sender in self.link.peers:
            self.unreadable[sender] = (t, why)

    def find(self, picture: Picture) -> dict[str, str]:
        found = self._links(picture.t)
        crossing_s = 2 * self.plan.diameter * self.plan.frame_s
        if picture.missing and picture.t - self.link.started_t > WARM_UP_S + crossing_s:
            unheard = listed([self.plan.names[bus] for bus in bits(picture.missing)])
            found["unreachable"] = f"no data from bus {unheard}; the buses within reach cover their share."
        return found | self._slots(picture.t)

    def _links(self, t: float) -> dict[str, str]:
        found = {}
        for near, peer in self.link.peers.items():
            name = self.plan.names[near]
            if peer.layout_differs:
                text = f"bus {name} has other buses, links, grades or slots; its frames are dropped."
                found[f"layout-differs:{name}"] = text
            elif not self.link.alive(t, near):
                dropped_t, why = self.unreadable.get(near, (-math.inf, ""))
                garbled = t - dropped_t < self.link.silence_s
                found[f"link:{name}"] = f"bus {name} " + (
                    f"sends frames that cannot be read ({why})." if garbled else "is not being heard."
                )
            else:
                if peer.settings_differ:
                    found[f"settings-differ:{name}"] = f"bus {name} runs with different site settings."
                if abs(peer.skew_s) > _OFFSET_SLOTS * self.plan.slot_s:
                    side = "ahead of" if peer.skew_s > 0 else "behind"
                    text = f"bus {name}'s clock is {abs(peer.skew_s) * 1000:.0f} ms {side} this one."
                    found[f"clock-offset:{name}"] = text
        return found

    def _slots(self, t: float) -> dict[str, str]:
        clock = self.link.clock
        if not self.missed or t - self.missed[-1][0] >= 1:
            self.missed = [*self.missed[-_MISSED_SPAN_S:], (t, clock.missed)]
        count = self.missed[-1][1] - self.missed[0][1]
        if self.link.peers and count > _MISSED_SHARE * _MISSED_SPAN_S / clock.frame_s * len(clock.turns):
            return {"slots-missed": f"{count} slots were missed in {_MISSED_SPAN_S} s; the computer is too busy."}
        return {}
