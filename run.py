"""The `obstacle` command line, for `mpirun -n 4 python run.py solve PROBLEM`."""

import sys

from obstacle.cli import main

if __name__ == "__main__":
    sys.exit(main())
