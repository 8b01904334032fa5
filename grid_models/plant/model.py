"""Loading a user's OpenDSS model into an engine."""

from pathlib import Path

from grid_models.errors import InputError
from grid_models.plant.engine import Engine


def load_model(engine: Engine, path: Path) -> None:
    raise InputError(f"{path}: plant.model is not supported yet")
