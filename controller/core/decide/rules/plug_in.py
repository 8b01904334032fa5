"""A site's own strategy, which runs in another process and is never waited for."""

from controller.core.decide.event import Event
from controller.core.decide.rules.rule import Context, Demand, Strategy
from controller.core.decide.swing import swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.series import USUAL_S
from controller.core.tolerances import INSTANT_S
from controller.messages import Advice, Consult
from controller.plugin_api import Situation

# It is asked on every second poll, which leaves it time to answer.
_CONSULT_S = 0.04
# An answer later than this comes after the safety threshold has done the work.
_SILENT_S = 0.5


class PlugIn(Strategy):
    advised_kw: float
    consulted_t: float | None
    advised_t: float | None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.name = self.protection.strategy
        self.reset()

    def demand(self, picture: Picture, event: Event) -> Demand | None:
        why = f"the plug-in asks for {self.advised_kw:.0f} kW in all"
        return Demand(self.advised_kw - self.context.ledger.shed_kw, self.name, why)

    def consult(self, picture: Picture, event: Event) -> Consult | None:
        t, forecast, shed_kw = picture.t, event.forecast, self.context.ledger.shed_kw
        too_soon = self.consulted_t is not None and t - self.consulted_t < _CONSULT_S - INSTANT_S
        if too_soon or forecast is None or picture.series is None:
            return None
        self.consulted_t = t
        if self.advised_t is None:
            self.advised_t = t
        swing = swing_of(picture, shed_kw, t - event.started_t)
        situation = Situation(
            elapsed_s=t - event.started_t,
            nominal_hz=self.site.nominal_hz,
            frequency_hz=picture.hz,
            rocof_hz_s=picture.series.slope(USUAL_S),
            deficit_kw=forecast.deficit_kw,
            shed_kw=shed_kw,
            sheddable_kw=self.context.allocation.most_kw(picture) - shed_kw,
            inertia_kw_s_hz=swing.inertia,
            ramp_kw_s=swing.ramp_kw_s,
            headroom_kw=swing.headroom_kw,
            predicted_nadir_hz=forecast.nadir_hz,
        )
        return Consult(situation)

    def advise(self, advice: Advice) -> None:
        self.advised_t, self.advised_kw = advice.t, advice.shed_kw or 0.0

    def faults(self) -> dict[str, str]:
        if self.consulted_t is None or self.advised_t is None or self.consulted_t - self.advised_t <= _SILENT_S:
            return {}
        return {"plugin": f"strategy {self.name} gives no answer; the safety threshold and backup stages hold."}

    def reset(self) -> None:
        self.advised_kw = 0.0
        self.consulted_t = self.advised_t = None
