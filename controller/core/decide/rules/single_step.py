"""The baseline that sheds the whole estimated deficit, once, at the safety threshold."""

from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Context, Demand, Strategy
from controller.core.discover.picture import Picture


class SingleStep(Strategy):
    total_kw: float | None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.reset()

    def demand(self, picture: Picture, event: Event) -> Demand | None:
        context = self.context
        if self.total_kw is None and event.forecast and picture.hz <= self.protection.safety_hz:
            earlier_kw = context.allocation.earlier_kw
            self.total_kw = context.predictor.deficit_kw(picture, event.forecast, earlier_kw) + earlier_kw
        if self.total_kw is None:
            return None
        why = "the whole deficit goes at the safety threshold"
        return Demand(self.total_kw - context.ledger.shed_kw, "single-step", why)

    def reset(self) -> None:
        self.total_kw = None
