"""The safety threshold as the paper's section III-C has it. Equations are in brackets."""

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


def relief_kw(picture: Picture, shed_kw: float, hz: float) -> float:
    """(3): how much less the loads that are on draw at this frequency than at nominal."""
    site = picture.site
    return site.protection.load_damping * max(picture.load_kw - shed_kw, 0) * (1 - hz / site.nominal_hz)


def own_share(picture: Picture, shed_kw: float) -> float:
    """u_i·P_Li / (ũ·P_L) of (30): this bus's share of the load that is still on."""
    own_kw = picture.loads.load_kw - sum(picture.loads.shed_kw)
    return own_kw / max(picture.load_kw - shed_kw, own_kw, ROUNDING_KW)


class SafetySplit(Safety):
    split_t: float

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.fine = context.plan.rounding_kw < _FINE_LOADS * self.site.load_kw
        self.reset()

    def share(self, picture: Picture, demand: Demand) -> list[str] | None:
        """P_sh,i of (30), and never less than this bus's part of what it takes to end the fall."""
        if not self.fine:
            return None
        ledger, extra_kw = self.context.ledger, demand.extra_kw
        if picture.t - self.split_t < self.context.allocation.settle_s(picture):
            return []
        if picture.t - self.split_t > KEPT_S:
            # Buses that reached the threshold a moment sooner have taken their part; that does not lessen this one's.
            extra_kw += sum(step.kw for step in ledger.steps if step.t > picture.t)
        self.split_t = picture.t
        least_kw = extra_kw * own_share(picture, ledger.shed_kw)
        return choice.by_priority(picture.loads, max(self._owed_kw(picture), least_kw))

    def _owed_kw(self, picture: Picture) -> float:
        """This bus's part of ΔP̃, less what it has shed. ΔP̃ counts what is already off, so its parts do too."""
        seen = self.context.predictor.unaided(picture)
        if seen is None:
            return 0.0
        then, shed_kw, loads = seen[1], self.context.ledger.shed_kw, picture.loads
        # (28)
        required_kw = then.deficit_kw + relief_kw(picture, shed_kw, then.hz) + shed_kw
        part = loads.load_kw / max(picture.load_kw, ROUNDING_KW)
        # What was off before the event may lie at other buses, and is not for this one to match.
        return part * required_kw - max(sum(loads.shed_kw), part * self.context.allocation.earlier_kw)

    def reset(self) -> None:
        self.split_t = -math.inf
