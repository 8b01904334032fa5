"""A study's results for a person: on the terminal, as tables and as plots."""
