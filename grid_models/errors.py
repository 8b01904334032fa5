"""The one exception that stands for bad input."""


class InputError(Exception):
    """Something the user supplied is wrong. The message names the file, the place and the cause; the exit is 2."""
