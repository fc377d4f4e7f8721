"""The Gin files that come with the package. Listing them imports neither Gin nor JAX."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def shipped_files() -> dict[str, Path]:
    """The shipped Gin files by bare name: inside an installed package, or beside a checkout's."""
    folder = _PACKAGE / "gin_configs"
    folder = folder if folder.is_dir() else _PACKAGE.parent / "gin_configs"
    return {path.stem: path for path in sorted(folder.glob("*.gin"))}
