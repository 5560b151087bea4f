"""``python -m vcasync``."""

import sys

from vcasync.cli import main

if __name__ == "__main__":
    sys.exit(main())
