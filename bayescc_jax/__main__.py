"""`python -m bayescc_jax` is the `bayescc` command."""

import sys

from bayescc_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
