"""The OpenDSS stand-in for the field."""

from grid_models.plant.plant import Plant, State

__all__ = ["Plant", "State"]
