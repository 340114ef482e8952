import warnings

import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Commands raise their errors, and advice that only leads to a warning of ours fails too."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("TORCHBF_TRACEBACK", "1")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=UserWarning, module=r"torchbf|tests|training")
        yield
