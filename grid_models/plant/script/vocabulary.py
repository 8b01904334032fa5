"""The commands, options, classes and properties that the engine knows, in its own order and in lower case."""

from contextlib import suppress
from functools import cache

from grid_models.plant.engine import Engine, EngineError


@cache
def commands() -> tuple[str, ...]:
    engine = Engine()
    executive = engine.dss.Executive
    return tuple(executive.Command(number + 1).lower() for number in range(executive.NumCommands()))


@cache
def options() -> tuple[str, ...]:
    engine = Engine()
    executive = engine.dss.Executive
    return tuple(executive.Option(number + 1).lower() for number in range(executive.NumOptions()))


@cache
def classes() -> tuple[str, ...]:
    engine = Engine()
    return tuple(name.lower() for name in engine.dss.Basic.Classes())


@cache
def properties(kind: str) -> tuple[str, ...]:
    """``kind`` is one of ``classes``."""
    engine = Engine()
    engine.run("new circuit.empty")
    # A control with nothing to control is refused, but it exists all the same.
    with suppress(EngineError):
        engine.run(f"new {kind}.sample")
    engine.dss.Circuit.SetActiveClass(kind)
    engine.dss.ActiveClass.First()
    return tuple(name.lower() for name in engine.dss.Element.AllPropertyNames())


@cache
def built_in() -> dict[str, tuple[str, ...]]:
    """The names in each class that every circuit has from the start."""
    engine = Engine()
    engine.run("new circuit.empty")
    found = {}
    for kind in classes():
        engine.dss.Circuit.SetActiveClass(kind)
        if engine.dss.ActiveClass.Count():
            found[kind] = tuple(name.lower() for name in engine.dss.ActiveClass.AllNames())
    return found
