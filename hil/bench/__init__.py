"""What stands in for the field: the plant behind its meters and breakers, a scenario and its faults."""
