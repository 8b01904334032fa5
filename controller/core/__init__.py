"""The parts of an agent. None has a socket, a clock, a thread or randomness. Start at ``cycle``.

In each class, the attributes annotated in the class body are its state, and ``snapshot`` saves exactly those. Any
other attribute is a setting, another part, or a cache that can be rebuilt.

Signs: a deficit is positive, and frequency falls at deficit / inertia. Inertia is in kW per Hz/s.
"""
