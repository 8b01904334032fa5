"""The released controller itself, loaded beside today's, so that one simulation can run a mix of the two."""

import dataclasses
import importlib
import sys
from contextlib import contextmanager

from controller import messages

_PACKAGES = ("comms", "console", "controller", "grid_models", "hil")


@contextmanager
def _importing_from(tree):
    def ours():
        return [name for name in sys.modules if name.partition(".")[0] in _PACKAGES]

    today = {name: sys.modules.pop(name) for name in ours()}
    sys.path.insert(0, str(tree))
    try:
        yield
    finally:
        sys.path.remove(str(tree))
        for name in ours():
            del sys.modules[name]
        sys.modules.update(today)


class Release:
    def __init__(self, tree):
        with _importing_from(tree):
            self.agent, self.messages, self.sites = (
                importlib.import_module(name)
                for name in ("controller.agent", "controller.messages", "grid_models.site_file")
            )
            self.cases = {case: self.sites.load_site(case) for case in ("case1", "case2")}


def _as(module, value):
    """The same message in another release's classes, less the fields that it does not have."""
    if not dataclasses.is_dataclass(value):
        return value
    kind = getattr(module, type(value).__name__)
    names = [field.name for field in dataclasses.fields(kind) if hasattr(value, field.name)]
    return kind(**{name: _as(module, getattr(value, name)) for name in names})


class ReleasedAgent:
    def __init__(self, release, case, bus):
        self._messages, self._agent = release.messages, release.agent.Agent(release.cases[case], bus)

    def __getattr__(self, name):
        return getattr(self._agent, name)

    def step(self, message):
        return [_as(messages, output) for output in self._agent.step(_as(self._messages, message))]
