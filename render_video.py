"""`ddnerf render`, from a checkout."""

import sys

from ddnerf_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["render", *sys.argv[1:]]))
