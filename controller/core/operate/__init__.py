"""Decisions and commands in; breaker commands, setpoints, records and alarms out. ``Switchboard`` is the stage."""
