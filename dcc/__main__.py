"""`python -m dcc`."""

import sys

from dcc.cli import main

if __name__ == "__main__":
    sys.exit(main())
