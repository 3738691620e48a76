"""``python -m covzoo``."""

import sys

from covzoo.cli import main

if __name__ == "__main__":
    sys.exit(main())
