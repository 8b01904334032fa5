"""Running a user's OpenDSS model: first in a child process, since a bad one can crash the engine."""

import hashlib
import math
import os
import pickle
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from grid_models.errors import InputError
from grid_models.plant.amendments import Amendments, drop_cut_off, motors_as_loads, rejoin, switch_off
from grid_models.plant.diagnosis import engine_failure, no_solution
from grid_models.plant.engine import Engine, EngineError
from grid_models.plant.script import Script, flatten
from grid_models.plant.survey import Survey, elements, survey

TRIAL_TIMEOUT_S = 60
TRIAL_MEMORY_BYTES = 4 * 2**30
_CONTROLS_STILL_MOVING = 485
_SOLVING = ("solve", "allocateloads")
# Each of the four kinds of amendment takes a trial, and one is spare for a switch that a closed one reveals.
_AMENDING_TRIALS = 5
_passed: set[bytes] = set()


def load_model(engine: Engine, path: Path, nominal_hz: float) -> None:
    """Leave the model solved in this engine, with its regulators and other controls frozen."""
    script = flatten(path)
    if script.nominal_hz != nominal_hz:
        raise InputError(f"{path}: the model is for {script.nominal_hz:g} Hz, but nominal_hz is {nominal_hz:g}")
    if _digest(script) not in _passed:
        try_model(script)
    _run(engine, script, lambda _: None)
    _require_solution(engine, script, _freeze(engine))


def prepare_model(path: Path, encoding: str | None = None) -> tuple[Script, Survey, Amendments]:
    """The model as a site needs it, what it then holds, and what had to be added to it."""
    amendments = Amendments()
    while True:
        script = flatten(path, encoding, amendments.commands)
        result = try_model(script, amend=amendments.rounds < _AMENDING_TRIALS)
        if isinstance(result, Survey):
            return script, result, amendments
        amendments.extend(result)


def try_model(script: Script, amend: bool = False) -> Survey | Amendments:
    """Solve the model in a child process, inside a scratch folder. Say what it holds or, if asked, what it needs."""
    with tempfile.TemporaryDirectory(prefix="gridshed-model-") as scratch:
        folder = Path(scratch)
        (folder / "script").write_bytes(pickle.dumps((script, amend)))
        (folder / "progress").write_bytes(bytes(4))
        # The child finds this package wherever the parent did, and needs no thread pools.
        search_path = os.pathsep.join(map(os.path.abspath, sys.path))
        environment = os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", f"from {__name__} import trial; trial()"]
        try:
            child = subprocess.run(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TRIAL_TIMEOUT_S,
            )
            failure = f"the OpenDSS engine crashed (exit status {child.returncode})" if child.returncode else None
        except subprocess.TimeoutExpired:
            failure = f"the model took longer than the limit of {TRIAL_TIMEOUT_S} s"
        if failure:
            reached = int.from_bytes((folder / "progress").read_bytes())
            raise InputError(f"{[*script.places, script.path][reached]}: {failure}")
        result: Survey | Amendments | InputError = pickle.loads((folder / "result").read_bytes())
    if isinstance(result, InputError):
        raise result
    if isinstance(result, Survey):
        _passed.add(_digest(script))
    return result


def trial() -> None:
    """The child's side of ``try_model``."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    if hard == resource.RLIM_INFINITY or hard > TRIAL_MEMORY_BYTES:
        resource.setrlimit(resource.RLIMIT_AS, (TRIAL_MEMORY_BYTES, hard))
    script, amend = pickle.loads(Path("script").read_bytes())
    progress = os.open("progress", os.O_WRONLY)
    engine = Engine()
    result: Survey | Amendments | InputError
    try:
        result = examine(engine, script, amend, lambda number: os.pwrite(progress, number.to_bytes(4), 0))
        # Damage to the engine's memory often shows only when it is freed.
        engine.run("clear")
    except InputError as error:
        result = error
    except EngineError as error:
        result = InputError(engine_failure(script, len(script.commands), error))
    Path("result").write_bytes(pickle.dumps(result))
    # After an error the engine may not survive its own clean-up.
    os._exit(0)


def examine(engine: Engine, script: Script, amend: bool, reached: Callable[[int], object]) -> Survey | Amendments:
    """What a trial does. ``reached`` is told the number of each command before it runs."""
    settled = _run(engine, script, reached)
    found = elements(engine)
    if amend and (needed := switch_off(found)).commands:
        return needed
    # An island need not converge, so it is rejoined before that is asked of it.
    if amend and (needed := rejoin(engine, found, script)).commands:
        return needed
    converged = _freeze(engine)
    if amend and not converged and (needed := drop_cut_off(found)).commands:
        return needed
    if amend and (needed := motors_as_loads(engine, found, converged)).commands:
        return needed
    _require_solution(engine, script, converged)
    return survey(engine, found, settled)


def _run(engine: Engine, script: Script, reached: Callable[[int], object]) -> bool:
    """Returns whether the controls came to rest."""
    settled = True
    changed = False
    for number, command in enumerate([*script.commands, "solve"]):
        reached(number)
        try:
            if changed and command.startswith(_SOLVING):
                # The engine would start a node that is new since the last solve from whatever its memory held.
                engine.run("init")
            changed = not command.startswith(_SOLVING)
            engine.run(command)
            settled = True
        except EngineError as error:
            settled = False
            if error.args[0] != _CONTROLS_STILL_MOVING:
                raise InputError(engine_failure(script, number, error)) from None
    return settled


def _freeze(engine: Engine) -> bool:
    """Stop the controls where they are. Returns whether the circuit then converges."""
    engine.run("set controlmode=off tolerance=1e-6")
    return engine.solve() and math.isfinite(sum(engine.dss.Circuit.AllBusVMag()))


def _require_solution(engine: Engine, script: Script, converged: bool) -> None:
    if not converged:
        raise InputError(no_solution(engine, script))
    engine.select("vsource.source")
    if not max(engine.dss.CktElement.VoltagesMagAng()[::2], default=0) > 1:
        place = script.place_of("vsource.source", "pu|basekv|frequency")
        raise InputError(f"{place}: the solved circuit has no voltage; check the source and its frequency")


def _digest(script: Script) -> bytes:
    return hashlib.sha256("\n".join(script.commands).encode()).digest()
