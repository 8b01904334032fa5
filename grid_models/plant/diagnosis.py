"""Why a model fails, and at which line. The engine stops only when it comes to solve, and seldom says why."""

import math
import re
from bisect import bisect_left

from grid_models.plant.engine import Engine, EngineError
from grid_models.plant.script import Script
from grid_models.plant.survey import Element, elements

_RATED = ("load", "generator", "pvsystem", "storage")
_NAMED = re.compile(r'(?i)\b(line|transformer|autotrans|reactor|capacitor|vsource|fault)(?:\.| +")([^\s"]*[^\s".,:])')


def engine_failure(script: Script, number: int, error: Exception) -> str:
    """For an error at this command. One that names another element belongs where that was defined."""
    text = " ".join(str(error.args[-1]).split())
    said = f"OpenDSS says: {text.rpartition('Error Description: ')[2].partition(' Probable Cause:')[0]:.400}"
    if number >= len(script.elements) or not script.elements[number]:
        for kind, name in _NAMED.findall(text):
            if (element := f"{kind}.{name}".lower()) in script.elements:
                return f"{script.place_of(element, 'length|[rx][01]|[rx]matrix|xhl')}: {said}"
    return f"{script.places[number] if number < len(script.places) else script.path}: {said}"


def no_solution(engine: Engine, script: Script) -> str:
    """For a power flow that does not converge. It spoils the circuit."""
    found = [element for element in elements(engine) if element.enabled]
    for element in found:
        if fault := _impossible_value(engine, element):
            return f"{script.place_of(element.name, fault[0])}: {element.name} {fault[1]}"
    for element in found:
        engine.select(element.name)
        if element.buses and not math.isfinite(sum(engine.dss.CktElement.YPrim())):
            place = script.place_of(element.name)
            return f"{place}: {element.name} has no finite impedance; look for a rating or a voltage of 0"
    users = [element for element in found if element.kind in (*_RATED, "indmach012", "isource", "vccs")]
    count = bisect_left(range(len(users) + 1), True, key=lambda count: not _solves(engine, users, users[:count]))
    if not 0 < count <= len(users):
        return f"{script.path}: the power flow does not converge" + ", even with no load" * (count == 0)
    culprit = users[count - 1]
    place = script.place_of(culprit.name, "kw|kva|pmpp")
    if _solves(engine, users, [user for user in users if user is not culprit]):
        return (
            f"{place}: the power flow does not converge with {culprit.name}, and does without; check its power and kV"
        )
    return (
        f"{place}: the power flow does not converge once {culprit.name} joins the {count - 1} loads and sources "
        "before it; check their power, and the lines' lengths and units"
    )


def _impossible_value(engine: Engine, element: Element) -> tuple[str, str] | None:
    """The property at fault, and what is wrong with it."""
    if element.kind not in _RATED:
        return None
    engine.select(element.name)
    kv, pf = (_number(engine, name) for name in ("kv", "pf"))
    if kv <= 0:
        return "kv", f"has kv={kv:g}; give its rated voltage"
    if abs(pf) > 1 or (pf == 0 and not math.isfinite(_number(engine, "kvar"))):
        hint = f", such as {pf / 100:g}" if 1 < abs(pf) <= 100 else " and not 0"
        return "pf", f"has pf={pf:g}; a power factor is from -1 to 1{hint}"
    return None


def _number(engine: Engine, name: str) -> float:
    try:
        return float(engine.dss.Properties.Value(name))
    except ValueError:
        return math.nan


def _solves(engine: Engine, users: list[Element], enabled: list[Element]) -> bool:
    wanted = set(enabled)
    try:
        for user in users:
            engine.select(user.name)
            engine.dss.CktElement.Enabled(user in wanted)
        engine.run("init")
    except EngineError:
        return False
    return engine.solve() and math.isfinite(sum(engine.dss.Circuit.AllBusVMag()))
