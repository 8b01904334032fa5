"""The safety threshold as the paper shares it out."""

import math

from controller.core.decide import choice
from controller.core.decide.ledger import KEPT_S
from controller.core.decide.rules.rule import Context, Demand
from controller.core.decide.rules.safety import Safety
from controller.core.discover.picture import Picture
from controller.core.tolerances import ROUNDING_KW

# Every bus rounds its part up. Where that could add more than this share of the load, it would bring over-frequency,
# and the common order is used.
_FINE_LOADS = 0.05


class SafetySplit(Safety):
    split_t: float

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.fine = context.plan.rounding_kw < _FINE_LOADS * self.site.load_kw
        self.reset()

    def share(self, picture: Picture, demand: Demand) -> list[str] | None:
        """The paper's P_sh,i: each bus takes the part of the deficit that it has of the load still on."""
        if not self.fine:
            return None
        ledger, loads, extra_kw = self.context.ledger, picture.loads, demand.extra_kw
        if picture.t - self.split_t < self.context.allocation.settle_s(picture):
            return []
        if picture.t - self.split_t > KEPT_S:
            # Buses that reached the threshold a moment sooner have taken their part; that does not lessen this one's.
            extra_kw += sum(step.kw for step in ledger.steps if step.t > picture.t)
        self.split_t = picture.t
        own_kw = loads.load_kw - sum(loads.shed_kw)
        return choice.by_priority(loads, extra_kw * own_kw / max(picture.load_kw - ledger.shed_kw, own_kw, ROUNDING_KW))

    def reset(self) -> None:
        self.split_t = -math.inf
