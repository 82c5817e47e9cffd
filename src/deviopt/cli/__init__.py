"""The commands. This is the only code that knows Hydra."""

from pathlib import Path


def config_folder() -> Path:
    """The configs: in the package when it comes from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parents[1] / "configs"
