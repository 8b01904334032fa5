"""Writes the reference traces beside this file. It needs ANDES 2.0.0, which is GPL and no dependency of gridshed:

python -m venv /tmp/andes && /tmp/andes/bin/pip install andes==2.0.0 && /tmp/andes/bin/python make_traces.py

One machine with H = 4 s carries half its rating at 50 Hz. At 1 s a constant-power load comes on.
"""

from pathlib import Path

import andes
import numpy as np

CASES = {
    "TGOV1": (0.2, {"R": 0.04, "T1": 0.4, "T2": 2, "T3": 6, "VMAX": 0.9, "VMIN": 0, "Dt": 0}),
    "GAST": (0.35, {"R": 0.05, "T1": 0.4, "T2": 0.1, "T3": 3, "AT": 0.9, "KT": 0.5, "VMAX": 1, "VMIN": 0, "Dt": 0}),
    # ANDES integrates with a gain of 1 where the standard has 1 / (r·Tr), and limits the gate's speed differently.
    "HYGOV": (
        0.1,
        {
            "R": 0.05,
            "r": 0.4,
            "Tr": 2.5,
            "Tf": 0.05,
            "Tg": 0.2,
            "Tw": 0.8,
            "At": 1.2,
            "qNL": 0.08,
            "Dt": 0.2,
            "VELM": 9,
        },
    ),
}


def trace(model, step, parameters):
    system = andes.System(default_config=True, no_output=True)
    system.config.freq = 50
    system.add("Bus", {"idx": 1, "Vn": 110})
    system.add("Bus", {"idx": 2, "Vn": 110})
    system.add("Line", {"bus1": 1, "bus2": 2, "Vn1": 110, "Vn2": 110, "r": 0, "x": 0.001, "fn": 50})
    system.add("Slack", {"idx": "s", "bus": 1, "Vn": 110, "Sn": 100})
    system.add("PQ", {"idx": "load", "bus": 2, "Vn": 110, "p0": 0.5, "q0": 0})
    system.add("GENCLS", {"idx": "g", "bus": 1, "gen": "s", "Vn": 110, "Sn": 100, "fn": 50, "M": 8, "xd1": 0.05})
    system.add(model, {"syn": "g"} | parameters)
    system.add("Alter", {"t": 1, "model": "PQ", "dev": "load", "src": "Ppf", "method": "+", "amount": step})
    system.setup()
    load = system.PQ.config
    load.p2p, load.p2z, load.q2q, load.q2z = 1, 0, 1, 0
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 16, 0.01, 1
    system.TDS.run()
    times = np.arange(0, 16.01, 0.2)
    return zip(times, 50 * np.interp(times, system.dae.ts.t, system.dae.ts.x[:, system.GENCLS.omega.a[0]]), strict=True)


if __name__ == "__main__":
    for model, (step, parameters) in CASES.items():
        rows = "".join(f"{t_s:.1f},{hz:.4f}\n" for t_s, hz in trace(model, step, parameters))
        Path(__file__).with_name(f"{model.lower()}.csv").write_text("t_s,frequency_hz\n" + rows)
