"""Readings in, trusted values out. ``Instruments`` is the stage, and a ``Measurement`` is what it gives."""
