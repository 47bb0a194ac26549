"""`python -m jaxcon` is the `jaxcon` command."""

import sys

from jaxcon.cli import main

if __name__ == "__main__":
    sys.exit(main())
