"""A daemon's record of what it saw and did: written by ``Journal``, read by ``reader``, re-executed by ``replay``."""

from controller.journal.recorder import Journal

__all__ = ["Journal"]
