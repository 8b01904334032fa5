"""How to see a verdict's worst run for oneself."""

import json
import shlex

from hil.bench.scenario import Scenario


def simulate_flags(scenario: Scenario) -> str:
    """The flags with which ``simulate`` makes this run."""
    values = {
        "--deficit": scenario.deficit_kw,
        "--loss": scenario.loss or None,
        "--delay-ms": scenario.delay_ms or None,
    }
    values |= {"--seed": scenario.seed or None}
    values |= {"--duration": None if scenario.duration_s == Scenario().duration_s else scenario.duration_s}
    words = ["--strategy", scenario.strategy] if scenario.strategy else []
    words += [word for flag, value in values.items() if value is not None for word in (flag, f"{value:.12g}")]
    words += [word for fault in scenario.faults for word in ("--fault", fault)]
    for key, value in scenario.settings.items():
        words += ["--set", f"{key}={json.dumps(value, ensure_ascii=False)}"]
    return shlex.join(words)
