"""`ddnerf eval`, from a checkout."""

import sys

from ddnerf_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
