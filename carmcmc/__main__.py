"""``python -m carmcmc`` is the command line."""

import sys

from carmcmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
