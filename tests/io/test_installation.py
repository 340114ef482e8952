"""A fault of the installation or of the system is never blamed on the file."""

import builtins
import errno
import os
import sys

import h5py
import numpy as np
import pytest
import scipy.io

from tests.commands import refusal
from tests.helpers import gaussian
from torchbf import load_channels

H = gaussian(2, 3, 2, 4).numpy()
BUILT_FOR_ANOTHER_NUMPY = ValueError("numpy.dtype size changed, may indicate binary incompatibility")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("h.mat", {"H": H})
    with h5py.File("h.h5", "w") as file:
        file["H"] = H
    for name in ("mat5", "hdf5"):
        __import__(f"torchbf.io.{name}")
        monkeypatch.delitem(sys.modules, f"torchbf.io.{name}")


def test_a_mat_file_opens_with_the_public_names_of_scipy_before_1_15(monkeypatch):
    monkeypatch.delattr(scipy.io.matlab, "varmats_from_mat", raising=False)
    np.testing.assert_array_equal(load_channels("h.mat", "torchbf"), H)


@pytest.mark.parametrize("fault", [ModuleNotFoundError("No module named 'it'"), BUILT_FOR_ANOTHER_NUMPY], ids=repr)
@pytest.mark.parametrize(("library", "suffix"), [("SciPy", "mat"), ("h5py", "h5")])
@pytest.mark.parametrize("job", ["h.{} --layout torchbf", "--samples 1 --num-tx 4 --num-subcarriers 1 -o d.{}"])
def test_a_library_that_cannot_be_imported_is_named(job, library, suffix, fault, monkeypatch, capsys):
    def failing(name, scope=None, *rest, usual=builtins.__import__, **options):
        if name.startswith(library.lower()) and (scope or {}).get("__name__", "").startswith("torchbf.io"):
            raise fault
        return usual(name, scope, *rest, **options)

    monkeypatch.setattr(builtins, "__import__", failing)
    line = refusal(capsys, "solve", *job.format(suffix).split(), "--solver", "eigen-phase", "--backend", "torch")
    assert line == f"torchbf: error: the installation of {library} is missing or broken ({fault})"


@pytest.mark.parametrize("number", [errno.EIO, errno.EMFILE, errno.EAGAIN], ids=errno.errorcode.get)
def test_a_fault_of_the_system_keeps_its_name(number, monkeypatch, capsys):
    def failing(*_):
        raise OSError(number, "Unable to synchronously open file")

    monkeypatch.setattr(h5py, "File", failing)
    assert refusal(capsys, "solve", "h.h5").endswith(f"{os.strerror(number)}: 'h.h5'")
