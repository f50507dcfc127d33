"""`python -m bayescc_jax` is the `bayescc` command."""

from bayescc_jax.cli import run

if __name__ == "__main__":
    run()
