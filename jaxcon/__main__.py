"""`python -m jaxcon` is the `jaxcon` command."""

import sys

from jaxcon.cli import main

sys.exit(main())
