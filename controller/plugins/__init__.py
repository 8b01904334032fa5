"""A site's own strategy, run in a process of its own."""
