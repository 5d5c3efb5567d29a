"""`python -m ssmd_jax` is the `ssmd-jax` command."""

import sys

from ssmd_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
