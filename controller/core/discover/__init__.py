"""What the buses agree on. ``Exchange`` is the stage, and a ``Picture`` is what it gives."""
