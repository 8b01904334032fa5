"""Many simulations of one site: what it survives, and what that costs in load."""
