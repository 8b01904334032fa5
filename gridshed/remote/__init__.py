"""Watching and commanding running daemons, for the terminal and the browser alike."""
