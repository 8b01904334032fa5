"""The OpenDSS stand-in for the field."""

from grid_models.plant.dynamics import Plant, State

__all__ = ["Plant", "State"]
