"""Whether to shed, how much, and which loads. ``Relay`` is the stage, and it gives a list of ``Decision``."""
