"""A recorded event as COMTRADE (IEEE C37.111-1999, ASCII), which the tools of every relay maker read."""

import io
import re
import unicodedata

import numpy as np

from controller.journal.reader import utc_text
from hil.runs.recorded import ROW_S, Curve, Recorded

DEVICE = "gridshed"
_MISSING = 99999
_FULL_SCALE = 99990
_UNITS = {"hz": "Hz", "kw": "kW", "pu": "pu"}


def comtrade_files(recorded: Recorded) -> tuple[str, str]:
    """The text of the configuration and data files. Analogue channels have the names of ``trace.csv``'s columns."""
    site, t_s = recorded.site, recorded.t_s
    count = round((t_s[-1] - t_s[0]) / ROW_S) + 1
    rows = np.searchsorted(t_s, t_s[0] + np.arange(count) * ROW_S + 1e-7, side="right") - 1
    analog = {name: curve[rows] for name, curve in recorded.columns.items() if name != "t_s"}
    frequency = analog["frequency_hz"]
    status = {
        "below_trigger": frequency < site.protection.trigger_hz,
        "below_safety": frequency < site.protection.safety_hz,
    }
    for bus in site.index:
        status[f"shed_at_bus_{bus}"] = analog[f"shed_bus_{bus}_kw"] > 0

    lines = [f"{_field(site.name)},{DEVICE},1999", f"{len(analog) + len(status)},{len(analog)}A,{len(status)}D"]
    # Times count in units of 10 µs, since ten digits of microseconds would not hold a long run.
    table = [np.arange(1, count + 1), np.arange(count) * round(ROW_S * 1e5)]
    for number, (name, curve) in enumerate(analog.items(), 1):
        gain, offset = _scale(curve)
        unit = _UNITS.get(name.rpartition("_")[2], "none")
        lines.append(f"{number},{_field(name)},,,{unit},{gain!r},{offset!r},0,-{_FULL_SCALE},{_FULL_SCALE},1,1,P")
        table.append(np.where(np.isfinite(curve), np.rint((curve - offset) / gain), _MISSING).astype(int))
    lines += [f"{number},{_field(name)},,,0" for number, name in enumerate(status, 1)]
    first_ms = recorded.origin_ms + t_s[0] * 1000
    trigger_ms = first_ms if recorded.event_s is None else recorded.origin_ms + recorded.event_s * 1000
    lines += [str(site.nominal_hz), "1", f"{1 / ROW_S:g},{count}", _stamp(first_ms), _stamp(trigger_ms), "ASCII", "10"]
    data = io.StringIO()
    np.savetxt(data, np.column_stack([*table, *status.values()]), fmt="%d", delimiter=",", newline="\r\n")
    return "\r\n".join(lines) + "\r\n", data.getvalue()


def _scale(curve: Curve) -> tuple[float, float]:
    """Gain and offset. The gain is a power of ten, so that round values such as 0 kW read back as they were."""
    valid = curve[np.isfinite(curve)]
    if not len(valid):
        return 1.0, 0.0
    offset = float(np.rint(valid.min() / 2 + valid.max() / 2)) if valid.min() > 0 else 0.0
    reach = max(float(abs(valid - offset).max()), 0.5)
    return float(10.0 ** np.ceil(np.log10(reach / _FULL_SCALE))), offset


def _field(text: str) -> str:
    """ASCII with no comma, and no first letter that makes a formula of it in a spreadsheet."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"^(?=\s*[=+@-])", "'", re.sub(r'[^ -~]|[,;"]', "_", plain))[:64]


def _stamp(utc_ms: float) -> str:
    date, _, time = utc_text(utc_ms).removesuffix("Z").partition("T")
    return f"{'/'.join(reversed(date.split('-')))},{time}000"
