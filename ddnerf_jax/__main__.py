"""`python -m ddnerf_jax`."""

import sys

from ddnerf_jax.cli.main import main

sys.exit(main())
