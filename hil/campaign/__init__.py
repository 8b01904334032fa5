"""Random sites under random faults, against what must always hold."""
