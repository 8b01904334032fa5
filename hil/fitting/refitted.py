"""A site with what was learnt of one source. Its test plant stays the machine that it was."""

from typing import Any

from grid_models.plant.fleet import true_droop
from grid_models.site.plant_settings import TrueSource
from grid_models.site.schema import Site
from grid_models.site.site_file import build_site
from hil.fitting.learning import learnable


def truth_to_keep(site: Site, name: str, keys: dict[str, Any]) -> dict[str, float]:
    """What ``[plant.generators.NAME]`` must gain, because the plant has so far read it from keys that now change."""
    generator, truth = learnable(site, name), site.plant.generators.get(name) or TrueSource()
    was = {"inertia_s": generator.inertia_constant_s, "droop_percent": round(100 * true_droop(generator, truth), 12)}
    return {key: value for key, value in was.items() if key in keys and getattr(truth, key) is None}


def with_learnt(site: Site, name: str, keys: dict[str, Any]) -> Site:
    document = site.document()
    for bus in document["bus"]:
        for generator in bus["generator"]:
            if generator["name"] == name:
                generator.update(keys)
    document["plant"].setdefault("generators", {}).setdefault(name, {}).update(truth_to_keep(site, name, keys))
    return build_site(document, f"site {site.name!r} with what was learnt of {name!r}")
