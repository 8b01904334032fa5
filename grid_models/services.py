"""The site file's settings for what runs beside protection: a daemon's listeners."""

from grid_models.table import Table


class Listeners(Table):
    """What one bus's daemon serves to operators and to SCADA."""
