"""The site file's description of a bus's Modbus devices."""

from grid_models.table import Address, Label, Table


class Device(Table):
    """One Modbus TCP device."""

    name: Label = "device"
    """Names the device in alarms."""
    address: Address
    """`host:port`."""
    unit: int = 1
    """Modbus unit identifier."""
