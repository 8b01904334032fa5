"""``python -m console`` is ``gridshed``."""

from console.cli import main

if __name__ == "__main__":
    main()
