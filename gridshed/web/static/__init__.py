"""The files that the browser runs. A package, so that they ship in the wheel."""
