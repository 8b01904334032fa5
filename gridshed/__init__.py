"""Load a site and simulate it, from pytest or a notebook. The names in ``__all__`` are stable; the rest is internal.

>>> import gridshed
>>> run = gridshed.simulate(gridshed.load_site("case1"), deficit_kw=120, duration_s=5)
>>> run.summary["blackout"]
False
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridshed.api import InputError, Run, Site, load_site, simulate

__all__ = ["InputError", "Run", "Site", "load_site", "simulate"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, since every command and daemon imports this package."""
    if name not in __all__:
        raise AttributeError(f"module 'gridshed' has no attribute {name!r}")
    return getattr(import_module("gridshed.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
