"""One tie or generator, as its meter and its contacts show it. Neither is believed against the other and frequency."""

import math

from controller.core.measure.contacts import Contacts
from controller.core.measure.series import LONG_S
from controller.core.plan import Plan
from controller.core.tolerances import SAME_SAMPLE_S
from controller.messages import Value

# The energy that a source adds after a sudden change is counted for this long.
_SURGE_S = 8.0
# Follows demand within half a second of 20 ms readings, and averages their noise down to a third. Slower meters have
# averaged already, so each of their readings counts for more.
_SMOOTHING = 0.15
_SMOOTHING_S = 0.02
# A reading of this many times the rating is a fault of the meter or its scale.
_IMPLAUSIBLE_RATINGS = 3
# A reading is stale after this many missed refreshes, and this long for the computer's own hiccups. Power that flows
# is never steady for as long, so a reading that is has frozen.
_MISSED_REFRESHES = 3
_HICCUP_S = 0.1
# Less than this share of a sudden change is no power at all, but the meter's own offset.
_DEAD_SHARE = 0.3


class Infeed:
    contacts: Contacts
    kw: float | None
    read_t: float
    moved_t: float
    usual_kw: float | None
    """Smoothed power. After a sudden change it holds its earlier value while that is news."""
    changed_t: float
    change_kw: float
    change_samples: int
    recent: list[tuple[float, float]]
    mechanical_kw: float | None
    opened_t: float
    """When it was last seen to be lost, by a contact or by its power."""
    carried_kw: float
    unsupplied: bool
    """Its power has gone and frequency has felt it, whatever its contacts say."""
    dead_t: float
    """Since when it has carried nothing."""
    surge: tuple[float, float, float] | None
    """When its power last jumped out of a quiet time, from what kW, and the kJ that it has added since."""
    announced_t: float
    """The ``opened_t`` of the last loss that was sure enough to act on at once."""

    def __init__(self, power: str, status: str, plan: Plan, rating_kw: float, sudden_kw: float) -> None:
        timing = plan.site.timing
        self.power, self.rating_kw, self.sudden_kw = power, rating_kw, sudden_kw
        self.interval_s = max(timing.power_refresh_s, timing.poll_ms / 1000)
        self.stale_s = _HICCUP_S + _MISSED_REFRESHES * self.interval_s
        self.lag_s = timing.power_delay_s + timing.power_refresh_s + timing.poll_ms / 1000
        """The longest that the meter takes to show a change."""
        self.status_lag_s = timing.status_delay_s + timing.status_refresh_s + timing.status_poll_s
        self.news_s = plan.news_s
        self.status_blur_s = (timing.status_refresh_s + timing.status_poll_s) / 2
        self.smoothing = 1 - (1 - _SMOOTHING) ** (self.interval_s / _SMOOTHING_S)
        self.contacts = Contacts(status, timing)
        self.kw = self.usual_kw = self.mechanical_kw = self.surge = None
        self.read_t = self.moved_t = self.changed_t = self.opened_t = self.announced_t = -math.inf
        self.dead_t = math.inf
        self.change_kw = self.carried_kw = 0.0
        self.change_samples = 0
        self.recent = []
        self.unsupplied = False

    def read(self, t: float, values: dict[str, Value], rebooting: bool) -> bool:
        """Take in a poll; True if it holds news that should not wait."""
        news = False
        if self.power in values:
            kw = values[self.power]
            news = self._measure(t, kw if kw is not None and abs(kw) < _IMPLAUSIBLE_RATINGS * self.rating_kw else None)
        contacts = self.contacts
        if contacts.read(t, values, rebooting):
            news = True
            if contacts.opened_t == t and not (self.unsupplied or t - self.announced_t < self.news_s):
                self.opened_t, self.carried_kw = t, self._carried_kw(t)
        return news

    def _carried_kw(self, t: float) -> float:
        """Power that went well before the contacts moved was taken off on purpose."""
        if t - self.read_t > self.stale_s or (self.frozen(t) and self.kw and self.contacts.paired):
            return 0.0
        if self.change_samples and t - self.changed_t > self.status_lag_s + _HICCUP_S:
            return self.kw or 0.0
        return self.usual_kw or 0.0

    def _measure(self, t: float, kw: float | None) -> bool:
        # Polls are quicker than a slow meter, and read the same register content again.
        reread = kw == self.kw and t - self.moved_t < self.interval_s - _SMOOTHING_S
        if kw != self.kw:
            self.moved_t = t
        if self.surge:
            since_t, from_kw, added_kj = self.surge
            counts = self.kw is not None and t - since_t < _SURGE_S
            self.surge = (
                (since_t, from_kw, added_kj + ((self.kw or 0) - from_kw) * (t - self.read_t)) if counts else None
            )
        self.kw, self.read_t = kw, t
        if kw is None:
            self.usual_kw = self.mechanical_kw = None
            self.change_samples, self.dead_t = 0, math.inf
            self.recent.clear()
            return False
        if reread:
            return False
        self.dead_t = min(self.dead_t, t) if abs(kw) <= _DEAD_SHARE * self.sudden_kw else math.inf
        self.recent.append((t, kw))
        while t - self.recent[0][0] > LONG_S + SAME_SAMPLE_S and len(self.recent) > 2:
            del self.recent[0]
        if self.usual_kw is None or (self.change_samples and t - self.changed_t > self.news_s):
            self.usual_kw, self.change_samples = kw, 0
        change_kw = kw - self.usual_kw
        if self.change_samples == 1:
            # The first sample may have caught only part of the step.
            if self.interval_s < _HICCUP_S or abs(change_kw) > abs(self.change_kw):
                self.change_kw = change_kw
            self.change_samples = 2
            return True
        if self.change_samples:
            return False
        if abs(change_kw) > self.sudden_kw:
            self.changed_t, self.change_kw, self.change_samples = t, change_kw, 1
            self.surge = self.surge or (t, self.usual_kw, 0.0)
            return True
        self.usual_kw += self.smoothing * change_kw
        return False

    @property
    def metered(self) -> bool:
        """Whether any device gives its power, if only to say that it has no value."""
        return self.read_t > -math.inf

    def fresh_kw(self, t: float) -> float | None:
        return self.kw if t - self.read_t < self.stale_s else None

    def frozen(self, t: float) -> bool:
        return t - self.moved_t > self.stale_s

    def flowing(self, t: float) -> bool:
        """Whether a meter that is seen to work shows power."""
        return self.kw is not None and self.dead_t == math.inf and not self.frozen(t)

    def dropped(self) -> bool:
        """Whether its power has just gone, all at once."""
        return self.dead_t < math.inf and self.change_samples > 0 and abs(self.usual_kw or 0) > self.sudden_kw

    def happened_t(self, shown_t: float) -> float:
        """When a change that the meter showed at ``shown_t`` most likely came."""
        return shown_t - self.lag_s + self.interval_s / 2

    def feel(self, t: float, felt: bool, abnormal: bool) -> bool:
        """Its power may have gone and been ``felt`` elsewhere, or frequency be beyond the trigger; True on a change."""
        if self.unsupplied:
            self.unsupplied = self.dead_t < math.inf or (self.kw is None and abnormal)
            return not self.unsupplied
        if self.contacts.position is False:
            return False
        if felt:
            self.unsupplied = True
            if t - self.announced_t > self.news_s:
                self.opened_t, self.carried_kw = self.changed_t, self.usual_kw or 0.0
        elif abnormal and t - self.dead_t > self.stale_s:
            self.unsupplied = True
        return self.unsupplied

    def is_open(self, t: float) -> bool:
        contacts = self.contacts
        if self.unsupplied:
            return True
        if not contacts.any_open:
            return False
        if contacts.position is False and (t - contacts.both_t < self.lag_s + _HICCUP_S or self.frozen(t)):
            return True
        return contacts.position is False if self.kw is None else abs(self.kw) <= self.sudden_kw

    def lost_kw(self, t: float) -> float:
        """What it carried, if it has only just been lost."""
        return self.carried_kw if t - self.opened_t < self.news_s and self.is_open(t) else 0.0

    def loss_time(self) -> tuple[float, float]:
        """When the last loss really happened, give or take."""
        if self.opened_t == self.contacts.opened_t:
            return self.opened_t - self.status_lag_s + self.status_blur_s, self.status_blur_s
        return self.happened_t(self.opened_t), self.interval_s / 2

    def sure_loss(self, t: float, module_sound: bool) -> bool:
        """True once for each opening that needs no word from frequency: both contacts, or one and the power."""
        contacts = self.contacts
        if not contacts.paired or t - contacts.opened_t > self.news_s or t - self.announced_t < self.news_s:
            return False
        if not (module_sound and (t - contacts.both_t < _HICCUP_S or (contacts.any_open and self.dropped()))):
            return False
        self.announced_t = self.opened_t
        return True

    def contradiction(self, t: float) -> str | None:
        """What cannot all be true of it."""
        contacts = self.contacts
        settled = t - max(contacts.opened_t, self.opened_t) > self.news_s
        if self.unsupplied and contacts.position and settled:
            return "reads closed, but its power has gone and the island has felt it; it counts as open"
        if contacts.position is False and settled and abs(self.fresh_kw(t) or 0) > self.sudden_kw:
            return f"reads open, but its meter shows {self.kw:.0f} kW"
        return None
