"""The controller's own model of real machines. The test plant shares none of it."""
