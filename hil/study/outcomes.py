"""What a run's figures amount to. ``check``, ``study`` and the settings report all judge by this."""

from dataclasses import dataclass
from typing import Any

from controller.core.plan import plan_of
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S

Result = dict[str, Any]

# Worst first. No single run is marginal: that is said of runs that survive with too little to spare.
OUTCOMES = (
    "error", "impossible", "blackout", "unsafe", "source-tripped", "over-frequency", "vital-shed", "not-recovered",
    "marginal", "survived",
)  # fmt: skip
UNJUDGED = OUTCOMES[:2]
_LEAST_DURATION_S = 20.0
_AFTER_RIDE_THROUGH_S = 3.0


def usual_duration_s(site: Site) -> float:
    return max(_LEAST_DURATION_S, EVENT_S + site.protection.ride_through_s + _AFTER_RIDE_THROUGH_S)


def shows_recovery(site: Site, duration_s: float) -> bool:
    return duration_s >= EVENT_S + site.protection.ride_through_s


def recovered_hz(site: Site) -> float:
    """The lowest at which frequency may stay: the foot of the continuous band that the controllers keep to."""
    return round(plan_of(site).continuous_hz, 4)


@dataclass(frozen=True)
class Judge:
    site: Site
    recovery: bool = True
    """Whether the runs are long enough to show it."""
    vital_may_go: bool = False

    def outcome(self, result: Result) -> str:
        """A result that an earlier release stored knows nothing of sources that trip themselves."""
        for unjudged in UNJUDGED:
            if unjudged in result:
                return unjudged
        site = self.site
        unsettled = result["final_hz"] < recovered_hz(site) or result.get("about_to_trip")
        failures = {
            "blackout": result["blackout"],
            "unsafe": result["nadir_hz"] < site.protection.unsafe_hz,
            "source-tripped": result.get("tripped_sources"),
            "over-frequency": result["peak_hz"] > site.unsafe_high_hz,
            "vital-shed": result["vital_shed_kw"] and not self.vital_may_go,
            "not-recovered": self.recovery and unsettled,
        }
        return next((outcome for outcome, happened in failures.items() if happened), "survived")

    def why(self, result: Result) -> str:
        """The outcome as a clause."""
        site, trips = self.site, result.get("tripped_sources")
        tripped = trips and f"{trips[0]['source']} tripped itself ({trips[0]['cause']})"
        match outcome := self.outcome(result):
            case "error" | "impossible":
                return str(result[outcome])
            case "blackout":
                return f"blackout: {tripped or blackout_cause(result, site.protection.unsafe_hz, site.unsafe_high_hz)}"
            case "unsafe":
                return f"frequency fell to {result['nadir_hz']:.2f} Hz, below {site.protection.unsafe_hz:g} Hz"
            case "source-tripped":
                return str(tripped)
            case "over-frequency":
                return f"frequency rose to {result['peak_hz']:.2f} Hz, above {site.unsafe_high_hz:g} Hz"
            case "vital-shed":
                return f"{result['vital_shed_kw']:g} kW of vital load was shed"
            case "not-recovered" if result.get("about_to_trip"):
                return f"{result['about_to_trip'][0]} was left beyond a limit at which it will trip"
            case "not-recovered":
                return f"frequency ended at {result['final_hz']:.2f} Hz, below {recovered_hz(site):g} Hz"
        return f"frequency stayed between {result['nadir_hz']:.2f} and {result['peak_hz']:.2f} Hz"


def blackout_cause(figures: Result, unsafe_hz: float, unsafe_high_hz: float) -> str:
    """Of a blackout in which no source tripped itself. An island is lost as far above nominal as below."""
    over_hz, under_hz = figures["peak_hz"] - unsafe_high_hz, unsafe_hz - figures["nadir_hz"]
    if over_hz > max(under_hz, 0):
        return f"over-frequency, up to {figures['peak_hz']:.2f} Hz"
    return "frequency collapsed" if under_hz > 0 else "supply was lost"
