"""The site file's table for the journal."""

from pydantic import Field

from grid_models.site.table import Table


class JournalSettings(Table):
    """What each daemon keeps, and for how long."""

    before_s: float = Field(default=5, ge=1, le=60)
    """Inputs are kept from this long before an event, trip, restore or command."""
    after_s: float = Field(default=10, ge=1, le=600)
    """And until this long after it."""
    max_event_s: float = Field(default=120, ge=1, le=3600)
    """Recording pauses this long after an event's last trip or command."""
    keep_days: float = Field(default=400, gt=0, le=36_500)
    """Anything older is deleted."""
    max_mib: float = Field(default=256, ge=1, le=65_536)
    """Above this the oldest inputs go. The timeline may fill a quarter."""
