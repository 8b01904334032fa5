"""``python -m gridshed`` is ``gridshed``."""

from gridshed.cli import main

if __name__ == "__main__":
    main()
