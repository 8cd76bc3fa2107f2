"""``python -m firedrake_mhd``."""

import sys

from firedrake_mhd.cli import main

if __name__ == "__main__":
    sys.exit(main())
