"""What the heading of a column, or the name of a channel, says that it holds."""

import re
import unicodedata

_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*|\d+|%")
_UNIT = re.compile(r"(?<![A-Za-z])(?:m?Hz|kV|mV|p\.u\.?)(?![a-z])", re.IGNORECASE)
# Found even in a heading that is all in one case, such as ANALYZERL1FREQUENCY.
_JOINED = re.compile(r"l[123](?=phase|volt|freq)|phase|voltage|spannung|frequency|frequenz", re.IGNORECASE)
_FREQUENCY = re.compile(r"freq.*|frecuencia|frekven.*|taajuus|czestot.*|f[123abc]?|m?hz")
_VOLTAGE = re.compile(
    r"volt.*|spannung|tension.*|tensao|spanning|kv|pu|[uv](rms|avg|mag|ln|ll|ph)?(l?[123]){0,2}[abc]{0,2}n?"
)
_PHASE = re.compile(r"(l?[123]){1,2}n?|[abcrst]{1,2}n?|n|ln|ll|ph|phase|line")
# Words that make a column something derived from the quantity, or a quantity of another circuit.
_OTHER = re.compile(
    r"rocof|df|dfdt|dt|rate|dev|deviation|delta|error|nominal|rated|setpoint|sampling|sample|status|quality|flag"
    r"|thd|angle|ang|deg|unbalance|dc|battery|batt|neutral|residual|[uv]n|3?[uv]0|current|power|kw|kvar|temp.*"
)
_TIME = re.compile(
    r"t|ts|dtm|(date)?time(stamp)?|date|datum|zeit(stempel|punkt)?|uhrzeit|fecha|hora|heure|horodatage|temps"
    r"|tiempo|tempo|tijd|tid|ora|data|utc|epoch|elapsed|seconds|secs?"
)
_BESIDE_TIME = re.compile(r"stamp|local|unix|posix|gmt|ces?t|of|day|and|y|rel(ative)?|iso|\d+|[ymdhsf]{2,}")
TIME_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
_TIME_UNIT_WORDS = {unit: unit for unit in TIME_UNITS_S} | {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds", "millitm"), "ms"),
    **dict.fromkeys(("usec", "microseconds"), "us"),
    "minutes": "min",
    "hours": "h",
}


def words(heading: str) -> list[str]:
    """``AnalyzerL1Frequency (Hz)`` gives analyzer, l1, frequency and hz."""
    plain = unicodedata.normalize("NFKD", heading[:200]).replace("μ", "u")
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    plain = _UNIT.sub(lambda unit: f" {unit[0].lower().replace('.', '')} ", plain)
    return [word.lower() for word in _WORD.findall(_JOINED.sub(r" \g<0> ", plain))]


def is_frequency(heading: str) -> bool:
    found = words(heading)
    named = any(map(_FREQUENCY.fullmatch, found))
    return named and not any(map(_OTHER.fullmatch, found)) and "hz/s" not in heading.lower()


def is_voltage(heading: str) -> bool:
    found = words(heading)
    return any(map(_VOLTAGE.fullmatch, found)) and not any(map(_OTHER.fullmatch, found)) and not is_frequency(heading)


def is_time(heading: str) -> bool:
    found = words(heading)
    known = all(_TIME.fullmatch(word) or _BESIDE_TIME.fullmatch(word) or word in _TIME_UNIT_WORDS for word in found)
    return known and any(map(_TIME.fullmatch, found))


def mentions_time(heading: str) -> bool:
    return any(map(_TIME.fullmatch, words(heading))) and not is_frequency(heading) and not is_voltage(heading)


def time_unit(heading: str) -> str | None:
    return next((_TIME_UNIT_WORDS[word] for word in words(heading) if word in _TIME_UNIT_WORDS), None)


def circuit(heading: str) -> tuple[str, ...]:
    """A voltage's heading without its phase, which is the same for the three phases of one bus."""
    return tuple(word for word in words(heading) if not _PHASE.fullmatch(word) and not _VOLTAGE.fullmatch(word))
