"""Putting a site on a PC under systemd: a plan of steps, which is shown and then carried out."""
