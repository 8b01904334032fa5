"""The commissioning check: read every point of a live site, write nothing, and say what looks wrong."""
