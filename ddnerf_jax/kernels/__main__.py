"""Compiles the native CPU kernels."""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ddnerf_jax.kernels import build

_SANITIZE = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def main() -> None:
    parser = argparse.ArgumentParser("python -m ddnerf_jax.kernels", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=build.variants(), default=build.variants())
    parser.add_argument("--output", type=Path, default=build.FOLDER, help="default: in the package")
    parser.add_argument("--strict", action="store_true", help="fail on a warning")
    parser.add_argument("--sanitize", action="store_true", help="with AddressSanitizer and UBSan")
    args = parser.parse_args()
    flags = ("-Werror",) * args.strict + _SANITIZE * args.sanitize
    try:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(
                pool.map(
                    lambda variant: build.compile_library(variant, args.output, flags), args.only
                )
            )
    except (build.BuildError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
