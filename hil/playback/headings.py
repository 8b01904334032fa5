"""What the heading of a column, or the name of a channel, says that it holds."""

import re
import unicodedata

_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*|\d+|%")
_UNIT = re.compile(r"(?<![A-Za-z])(?:m?Hz|[kM]?VAr|[kM]VA|[kM]Wh?|kV|mV|p\.u\.?)(?![a-z])", re.IGNORECASE)
# Found even in a heading that is all in one case, such as ANALYZERL1FREQUENCY.
_JOINED = re.compile(r"l[123](?=phase|volt|freq)|phase|voltage|spannung|frequency|frequenz", re.IGNORECASE)
_FREQUENCY = re.compile(r"freq.*|frecuencia|frekven.*|taajuus|czestot.*|f[123abc]?|m?hz")
_TERSE_FREQUENCY = re.compile(r"f[123abc]?")
_VOLTAGE = re.compile(
    r"volt.*|spannung|tension.*|tensao|spanning|kv|pu|[uv](rms|avg|mag|ln|ll|ph)?(l?[123]){0,2}[abc]{0,2}n?"
)
_PHASE = re.compile(r"(l?[123]){1,2}n?|[abcrst]{1,2}n?|n|ln|ll|ph|phase|line")
# Words that make a column something derived from the quantity, or a quantity of another circuit.
_OTHER = re.compile(
    r"rocof|df|dfdt|dt|rate|dev|deviation|delta|error|nominal|rated|setpoint|sampling|sample|status|quality|flag"
    r"|thd|angle|ang|deg|unbalance|dc|battery|batt|neutral|residual|[uv]n|3?[uv]0|current|power|kw|kvar|temp.*"
    r"|i[abc]|il[123]|amps?|amperes?|strom|ka|mw|mvar|var|kva|mva|rpm|apparent|harmonics?|flicker"
)
_DEVIATION = frozenset({"dev", "deviation", "delta", "df", "error", "offset", "abweichung"})
_NOT_POWER = re.compile(
    r"reactive|apparent|factor|pf|[km]?(var?|wh)|energy|set(point)?|ref(erence)?|rated|nominal|limit|available|reserve"
)
_NUMBERED = re.compile(r"bus(bar)?|feeder|bay|gen(erator)?|unit|meter|pmu|node|circuit|station|transformer|source")
POWER_UNITS_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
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
    if any(map(_OTHER.fullmatch, found)) or "hz/s" in heading.lower():
        return False
    # F1 is also a feeder or a relay's slot, as in "F1 (A)" and "F1-VA".
    other = any(map(_VOLTAGE.fullmatch, set(found) - {"pu"})) or unit(heading) == "a"
    return spells_frequency(heading) or (any(map(_FREQUENCY.fullmatch, found)) and not other)


def spells_frequency(heading: str) -> bool:
    """By a word or a unit, and not by a mere letter."""
    return any(_FREQUENCY.fullmatch(word) and not _TERSE_FREQUENCY.fullmatch(word) for word in words(heading))


def is_deviation(heading: str) -> bool:
    return not _DEVIATION.isdisjoint(words(heading)) or "Δ" in heading


def unit(heading: str) -> str:
    """What stands in brackets at the end, in small letters."""
    found = re.search(r"[(\[]([^()\[\]]*)[)\]]$", heading)
    return found[1].strip().lower().replace(".", "") if found else ""


def power_unit(heading: str) -> str | None:
    return next((word for word in reversed(words(heading)) if word in POWER_UNITS_KW), None)


def is_power(heading: str) -> bool:
    """Active power, as measured."""
    found = words(heading)
    named = power_unit(heading) or not {"p", "power", "leistung", "wirkleistung"}.isdisjoint(found)
    return bool(named) and not any(map(_NOT_POWER.fullmatch, found))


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
    found = words(heading)
    lettered = bool(phase(heading))
    return tuple(
        word
        for before, word in zip(["", *found], found, strict=False)
        if (word.isdecimal() and (lettered or _NUMBERED.fullmatch(before)))
        or not (_PHASE.fullmatch(word) or _VOLTAGE.fullmatch(word))
    )


def phase(heading: str) -> str:
    """The letters of a voltage's phase, as "a" or "ab", if it has any."""
    found = (re.fullmatch(r"(?:[uv](?:rms|avg|mag)?)?([abc]{1,2})n?", word) for word in words(heading))
    return next((each[1] for each in found if each), "")
