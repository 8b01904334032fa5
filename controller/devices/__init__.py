"""A bus's Modbus devices: their point maps, polling, breaker and setpoint writes, and the commissioning check."""
