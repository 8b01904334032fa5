"""The sentences of the sequence of events."""

from collections.abc import Sequence
from typing import Any

# So that a record stays on one line of a terminal.
_NAMED = 4


def listed(names: Sequence[str]) -> str:
    """A few names in full, and a count of the rest."""
    shown = ", ".join(names[:_NAMED])
    return shown if len(names) <= _NAMED else f"{shown} and {len(names) - _NAMED} more"


def breakers(names: Sequence[str]) -> str:
    return f"breaker{'s' * (len(names) > 1)} of {listed(names)}"


def readings(estimate: dict[str, Any]) -> str:
    """What an ``estimate`` record holds, as far as it is known."""
    parts = [
        ("frequency_hz", "{:.2f} Hz"),
        ("rocof_hz_s", "{:+.2f} Hz/s"),
        ("voltage_pu", "{:.2f} pu"),
        ("deficit_kw", f"deficit {{:.0f}} kW by {estimate['evidence']}"),
        ("predicted_nadir_hz", "predicted nadir {:.2f} Hz"),
        ("required_kw", "island needs {:.0f} kW off"),
        ("shed_kw", "has {:.0f} kW off"),
        ("heard", "buses heard: {}"),
    ]
    return ", ".join(form.format(estimate[key]) for key, form in parts if estimate[key] is not None)


def trip(names: Sequence[str], kw: float, grades: Sequence[int], rule: str, why: str, executed: bool) -> str:
    verb = "Tripped" if executed else "Would have tripped"
    return f"{verb} {kw:.1f} kW of grade {' and '.join(map(str, grades))} ({listed(names)}) by rule {rule}: {why}."
