"""One module per ``gridshed`` command, each with a Typer function named ``main``."""
