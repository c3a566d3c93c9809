"""`python -m sr_dask` is the `sr-dask` command."""

import sys

from sr_dask.cli import main

if __name__ == "__main__":
    sys.exit(main())
