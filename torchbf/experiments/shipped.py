"""The configs that come with the package."""

from __future__ import annotations

from importlib import resources
from pathlib import Path


def shipped_configs(folder: str) -> dict[str, Path]:
    """The configs of "figures", "compare" or "train", by name."""
    directory = Path(str(resources.files("torchbf_configs"))) / folder
    return {path.stem: path for path in sorted(directory.glob("*.yaml"))}


def find_config(name_or_path: str, *folders: str) -> Path:
    """A file, or else the shipped config of that name."""
    shipped = {name: path for folder in folders for name, path in shipped_configs(folder).items()}
    if Path(name_or_path).is_file():
        return Path(name_or_path)
    if name_or_path not in shipped:
        raise FileNotFoundError(f"config {name_or_path!r} is neither a file nor one of {', '.join(shipped)}")
    return shipped[name_or_path]
