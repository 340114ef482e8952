"""Imports point one way, wherever in a file they stand."""

import ast
import graphlib
import importlib.util

import pytest

from tests.helpers import ROOT

LAYERS = [
    ["checks", "tensors", "limits", "memory", "units", "conversion", "pytrees", "delay_lines", "design", "version"],
    ["budget", "frontend", "traits", "arguments", "calls"],
    ["kernels"],
    ["channels"],
    ["functional"],
    ["kinds"],
    ["hardware"],
    ["ascent"],
    ["beamformer", "moved", "objectives", "csi", "impairments"],
    ["solvers", "networks", "pilots", "io"],
    ["jobs"],
    ["experiments", "benchmarks", "__init__"],
    ["cli", "training", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_by(source, package=""):
    """Every name that is imported: also inside a function, for a type checker, relatively, or by its string."""
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            imported += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            imported += [argument.value for argument in node.args if isinstance(argument, ast.Constant)]
    return imported


def violations(owner, source, package=""):
    def level(name):
        top, second, *_ = [*name.split("."), ""]
        if top in ("lightning", "pytorch_lightning", "torchbf_training"):
            return -1 if owner == "training" else len(LAYERS)
        return LEVEL.get(second, LEVEL["__init__"]) if top == "torchbf" else -1

    return [name for name in imported_by(source, package) if level(name) > LEVEL[owner]]


@pytest.mark.parametrize("package", ["torchbf", "training"])
def test_no_module_imports_from_above(package):
    for path in (ROOT / package).rglob("*.py"):
        owner = package if package == "training" else path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        assert violations(owner, path.read_text("utf-8"), ".".join(path.relative_to(ROOT).parent.parts)) == [], path


def test_no_files_import_one_another():
    paths = [path for package in ("torchbf", "training") for path in (ROOT / package).rglob("*.py")]
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in paths}
    graph = {}
    for module, path in files.items():
        names = imported_by(path.read_text("utf-8"), ".".join(path.relative_to(ROOT).parent.parts))
        graph[module] = {name if name in files else name.rpartition(".")[0] for name in names} & files.keys()
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(files) > 100


def test_the_check_catches_each_form():
    source = (
        "import lightning\nfrom torchbf import solvers, kernels, Design\ndef f():\n  from torchbf.io.files import x"
    )
    assert violations("functional", source) == ["lightning", "torchbf.solvers", "torchbf.Design", "torchbf.io.files.x"]
