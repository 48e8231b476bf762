"""``python -m trrbml``."""

import sys

from trrbml.cli import main

if __name__ == "__main__":
    sys.exit(main())
