"""The least differences that count, so that the rounding of floats never decides anything."""

INSTANT_S = 1e-6
"""Timers on the monotonic clock are exact to this."""
SAME_SAMPLE_S = 1e-3
"""No meter is polled twice within this."""
NOTHING_KW = 1e-3
"""The radio carries power in watts."""
ROUNDING_KW = 1e-6
"""What is left of a sum of loads once the same loads have been taken off it."""
