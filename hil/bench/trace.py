"""The true course of a run, as measured at the plant."""

import csv
import io
from array import array
from operator import truediv
from pathlib import Path

from grid_models.files.whole_files import write_files
from grid_models.plant import State
from grid_models.site.schema import Site

ROW_S = 0.01


class Trace:
    """Rows are packed as they come, since an hour has 360,000 of them."""

    def __init__(self, site: Site) -> None:
        self._nominal_v = [site.nominal_v(bus) for bus in site.buses]
        self._names = [
            *("t_s", "frequency_hz", "shed_kw", "voltage_pu", "generation_kw", "import_kw", "load_kw"),
            *(f"generator_{generator.name}_kw" for generator in site.generators),
        ]
        self._shed_names = [
            *(f"shed_grade_{grade + 1}_kw" for grade in range(site.grades)),
            *(f"shed_bus_{bus.name}_kw" for bus in site.buses),
        ]
        self._values = array("d")
        self._rows = 0
        # Breakers seldom move, so their columns are kept as changes: the first row of each, and the values.
        self._shed = {0: [0.0] * len(self._shed_names)}

    def add(self, t_s: float, frequency_hz: float, shed_kw: float, state: State) -> None:
        lowest_pu = min(filter(None, map(truediv, state.volts, self._nominal_v)), default=0.0)
        generation_kw, import_kw, load_kw = sum(state.source_kw), sum(state.tie_kw.values()), sum(state.demand_kw)
        self._values.fromlist(
            [t_s, frequency_hz, shed_kw, lowest_pu, generation_kw, import_kw, load_kw, *state.source_kw]
        )
        self._rows += 1

    def note_shed(self, by_grade_kw: list[float], by_bus_kw: list[float]) -> None:
        """What is off from the next row on."""
        self._shed[self._rows] = by_grade_kw + by_bus_kw

    def columns(self) -> dict[str, list[float]]:
        width = len(self._names)
        columns = {name: self._values[place::width].tolist() for place, name in enumerate(self._names)}
        columns |= {name: [] for name in self._shed_names}
        ends = [*list(self._shed)[1:], self._rows]
        for (first, values), end in zip(self._shed.items(), ends, strict=True):
            for name, kw in zip(self._shed_names, values, strict=True):
                columns[name] += [kw] * (end - first)
        return columns

    def write(self, path: Path) -> None:
        columns = self.columns()
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows([round(value, 5) + 0.0 for value in row] for row in zip(*columns.values(), strict=True))
        write_files({path: text.getvalue()})
