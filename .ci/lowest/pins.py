"""Prints the lowest version that pyproject.toml allows of each dependency but torch, as a requirements file."""

import sys
from pathlib import Path

from packaging.requirements import Requirement

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

CHECKOUT = Path(__file__).parents[2]


def lowest_versions() -> dict[str, str]:
    """The lower bound of each dependency on this platform. One that states none is an error."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    versions = {}
    for requirement in map(Requirement, project["dependencies"]):
        bounds = [clause.version for clause in requirement.specifier if clause.operator == ">="]
        if len(bounds) != 1:
            raise SystemExit(f"{requirement} needs one lower bound, written with >=")
        if requirement.name != "torch" and (requirement.marker is None or requirement.marker.evaluate()):
            versions[requirement.name] = bounds[0]
    return versions


if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in lowest_versions().items()), sep="\n")
