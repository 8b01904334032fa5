"""A user's OpenDSS script as data: read, checked against an allow-list, and written out again as one script."""

from grid_models.plant.script.flat_script import Script, flatten

__all__ = ["Script", "flatten"]
