"""Imports point one way."""

import ast

import pytest

from tests.helpers import ROOT

LAYERS = [
    ["checks", "tensors", "memory", "units", "frontend", "conversion", "pytrees", "delay_lines", "design"],
    ["kernels"],
    ["channels", "functional", "kinds"],
    ["beamformer", "power"],
    ["solvers", "networks", "pilots", "io"],
    ["__init__"],
    ["jobs"],
    ["experiments", "benchmarks"],
    ["cli", "training", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def violations(owner, source):
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            imported += [f"{node.module}.{alias.name}" for alias in node.names]

    def level(name):
        top, second, *_ = [*name.split("."), ""]
        if top in ("lightning", "pytorch_lightning", "torchbf_training"):
            return -1 if owner == "training" else len(LAYERS)
        return LEVEL.get(second, LEVEL["__init__"]) if top == "torchbf" else -1

    return [name for name in imported if level(name) > LEVEL[owner]]


@pytest.mark.parametrize("package", ["torchbf", "training"])
def test_no_module_imports_from_above(package):
    for path in (ROOT / package).rglob("*.py"):
        owner = package if package == "training" else path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        assert violations(owner, path.read_text("utf-8")) == [], path


def test_the_check_catches_each_form():
    source = (
        "import lightning\nfrom torchbf import solvers, kernels, Design\ndef f():\n  from torchbf.io.files import x"
    )
    assert violations("functional", source) == ["lightning", "torchbf.solvers", "torchbf.Design", "torchbf.io.files.x"]
