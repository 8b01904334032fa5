"""The grade and other settings of each of a model's loads."""

import difflib
from bisect import bisect_right
from itertools import accumulate, count
from typing import Any

from grid_models.errors import InputError
from grid_models.files.load_list import ListedLoad, read_load_list
from grid_models.importer.choices import Choices
from grid_models.plant.survey import ModelLoad

# Looking for a similar name goes through all the model's loads, which is too slow for a list of another site.
_HINTED_MISSES = 10


def grades_by_size(loads: list[ModelLoad], shares: tuple[float, ...]) -> dict[str, int]:
    """The smallest loads go first, since they let the controller shed closest to what is needed."""
    total_kw = sum(load.kw for load in loads)
    limits_kw = [total_kw * share / sum(shares) for share in accumulate(reversed(shares))]
    grades = {}
    below_kw = 0.0
    for load in sorted(loads, key=lambda load: (load.kw, load.name)):
        grades[load.name] = max(len(shares) - bisect_right(limits_kw, below_kw + load.kw / 2), 1)
        below_kw += load.kw
    return grades


def listed_settings(loads: list[ModelLoad], choices: Choices, notes: list[str]) -> dict[str, dict[str, Any]]:
    """What the user's load list says, by the model's name for each load. Power and bus stay the model's."""
    if choices.loads is None:
        return {}
    names = {load.name.casefold(): load.name for load in loads}
    settings: dict[str, dict[str, Any]] = {}
    misses = count()

    def take(listed: ListedLoad) -> None:
        key = listed.name.casefold()
        name = names.get(key) or names.get(key.removeprefix("load.").removeprefix("indmach012."))
        if name is None:
            close = difflib.get_close_matches(key, names, 1) if next(misses) < _HINTED_MISSES else []
            hint = f"; did you mean {names[close[0]]!r}?" if close else ""
            raise InputError(f"{listed.place}: the model has no enabled load {listed.name!r:.60}{hint}")
        if name in settings:
            raise InputError(f"{listed.place}: load {name!r} is listed twice")
        settings[name] = {k: v for k, v in listed.settings.items() if k in ("grade", "metered", "never_shed")}

    read_load_list(
        choices.loads, ("name",), choices.encoding, choices.decimal, sheet=choices.sheet, check=take, notes=notes
    )
    if not any(settings.values()):
        raise InputError(f"{choices.loads}: it sets nothing; give a grade, metered or never_shed column")
    return settings
