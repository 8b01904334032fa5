"""The site file's settings for what runs beside protection: the journal and a daemon's listeners."""

from grid_models.table import Table


class JournalSettings(Table):
    """What each daemon keeps, and for how long."""


class Listeners(Table):
    """What one bus's daemon serves to operators and to SCADA."""
