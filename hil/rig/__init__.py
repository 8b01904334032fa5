"""The daemons on the bench, in real time."""
