"""One task of a study, and all that a worker on another machine needs to do it."""

import json
import math
import tempfile
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, Self

from controller.agent import CORE_VERSION
from grid_models.errors import InputError
from grid_models.plant import Plant
from grid_models.plant.script import flatten
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site
from hil.bench.scenario import Scenario
from hil.study.follow import follow
from hil.study.limit import physical_limit_kw
from hil.study.outcomes import Result
from hil.study.site_digest import site_digest
from hil.study.wiring import stand_in_devices


class WorkerError(Exception):
    """The study cannot go on with these workers. What they finished is kept."""


def release() -> str:
    return f"gridshed {metadata.version('gridshed')}, core {CORE_VERSION}"


@dataclass(frozen=True)
class Subject:
    """The site under study, with no reference to a file."""

    document: dict[str, Any]
    model: str | None
    release: str

    @classmethod
    def of(cls, site: Site) -> Self:
        document = site.document()
        path = document["plant"].pop("model", None)
        # Keys, addresses and listeners play no part in a simulation, and hold paths of this machine.
        document["radio"].pop("key_file", None)
        for bus, table in zip(site.buses, document["bus"], strict=True):
            for key in ("device", "listen", "peer"):
                table.pop(key, None)
            if devices := stand_in_devices(site, bus):
                table["device"] = devices
        return cls(document, path and "".join(f"{command}\n" for command in flatten(Path(path)).commands), release())

    @property
    def digest(self) -> str:
        return site_digest(self.document, self.model)

    @property
    def digest_without_devices(self) -> str:
        """As core 1 knew the site, since its simulations took nothing from devices."""
        buses = [{key: value for key, value in bus.items() if key != "device"} for bus in self.document["bus"]]
        return site_digest(self.document | {"bus": buses}, self.model)

    def site(self, scratch: Path) -> Site:
        if self.model is None:
            return build_site(self.document)
        (scratch / "model.dss").write_text(self.model, encoding="utf-8")
        return build_site(self.document | {"plant": self.document["plant"] | {"model": str(scratch / "model.dss")}})


@dataclass(frozen=True)
class Task:
    kind: Literal["run", "trial", "limit"]
    """A trial is a run that may end once all is quiet."""
    scenario: Scenario

    @property
    def key(self) -> str:
        """Everything that the result depends on, apart from the subject."""
        return json.dumps({"kind": self.kind} | asdict(self.scenario), sort_keys=True)


def perform(subject: Subject, task: Task) -> Result:
    """The figures; or ``impossible``, for a deficit that the site cannot be made to lose; or ``error``."""
    if subject.release != release():
        raise WorkerError(f"a worker has {release()}, and this machine {subject.release}; install the same on all")
    with tempfile.TemporaryDirectory(prefix="gridshed-study-") as scratch:
        try:
            return _figures(subject.site(Path(scratch)), task)
        except Exception as error:  # One run must not cost a study all those after it.
            return {"error": str(error) if isinstance(error, InputError) else repr(error)}


def _figures(site: Site, task: Task) -> Result:
    try:
        if task.kind == "limit":
            limit_kw = physical_limit_kw(site, task.scenario)
            return {"limit_kw": limit_kw if math.isfinite(limit_kw) else None}
        return follow(site, task.scenario, until_calm=task.kind == "trial")
    except InputError as error:
        if not _starts(task.scenario.configure(site)) and _starts(site):
            return {"impossible": str(error)}
        raise


def _starts(site: Site) -> bool:
    try:
        Plant(site)
    except InputError:
        return False
    return True
