"""Obeying transfer trips, another bus's or this one's own."""

from controller.core.decide.decisions import Trip
from controller.core.decide.rules.rule import Context, Rule
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import TransferTrip

_SPARED = (
    "; load of lower priority stays on, since a large load had to go anyway and more would raise frequency too far"
)


class Transfer(Rule):
    obeyed: list[tuple[int, int]]

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.obeyed = []

    def alone(self, picture: Picture) -> Trip | None:
        if not picture.transfer_trips or picture.local.dead:
            return None
        # An overload's own bus has already looked at what the ties carry.
        for order in (each for each in picture.transfer_trips if each.rule == "overload" or not picture.on_grid):
            if (order.origin, order.number) not in self.obeyed and picture.island.mask >> order.bus & 1:
                live = [(each.origin, each.number) for each in picture.transfer_trips]
                self.obeyed = [key for key in self.obeyed if key in live] + [(order.origin, order.number)]
                return self._obey(picture, order)
        return None

    def _obey(self, picture: Picture, order: TransferTrip) -> Trip:
        plan, allocation = self.context.plan, self.context.allocation
        if order.mask:
            available = {name for grade in picture.loads.available for name in grade}
            names = [
                x.name for x in plan.named_at[self.context.me] if order.mask >> x.number & 1 and x.name in available
            ]
        elif order.rule == "overload":
            names, _ = allocation.part_of(picture, order.total_kw - allocation.known_kw(picture), heard_only=True)
        else:
            names = allocation.choose(picture, order.total_kw - allocation.known_kw(picture), False, False)
        allocation.promise(picture, order.total_kw)
        called = plan.supplies[order.subject].called
        why = {
            "pre-armed": f"{called} opened; this was the answer worked out beforehand",
            "overload": f"{called} could not go on giving so much",
            "predictive": f"frequency is falling; the nadir must be held at {plan.aim_hz:.2f} Hz",
            "ride-through": "frequency has been low for too long",
            "safety": f"frequency is at the safety threshold of {self.protection.safety_hz:g} Hz",
        }[order.rule]
        why += f"; bus {plan.names[order.origin]} chose for the island, which will have {order.total_kw:.0f} kW off"
        return Trip(names, order.rule, why + _SPARED * order.spared)
