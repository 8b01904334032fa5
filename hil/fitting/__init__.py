"""Learning the controller's model of one source from a recording of how it answered steps of load."""

from hil.fitting.learning import Learnt, learn
from hil.fitting.refitted import with_learnt

__all__ = ["Learnt", "learn", "with_learnt"]
