"""The disk cache, on a tiny kernel. A fresh dispatcher stands for another process."""

import errno
import logging
import threading
from pathlib import Path

import numpy as np
import pytest

from torchbf.kernels import places
from torchbf.kernels.cpu import cache, notice
from torchbf.kernels.cpu.compiler import kernel

SINGLE, DOUBLE = np.array([1 + 2j], np.complex64), np.array([1 + 2j], np.complex128)


def fresh():
    def first(values):
        return values[0]

    first.__module__, first.__qualname__ = "torchbf.kernels.cpu.launch", "first"
    return kernel(first)


def is_loaded(values):
    dispatcher = fresh()
    assert dispatcher(values) == 1 + 2j
    return bool(dispatcher.stats.cache_hits)


@pytest.fixture(autouse=True)
def directory(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(places, "_failed", False)
    return tmp_path / "torchbf"


def test_processes_that_write_at_once_never_swap_precisions(monkeypatch):
    writes = []
    with monkeypatch.context() as patch:
        patch.setattr(places, "write", lambda *file: writes.append(file))
        assert not is_loaded(SINGLE) and not is_loaded(DOUBLE)
    for file in reversed(writes):
        places.write(*file)
    assert len(writes) == 2 and is_loaded(SINGLE) and is_loaded(DOUBLE)


def test_another_cpu_has_its_own_files(monkeypatch):
    assert not is_loaded(SINGLE)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "processor", lambda: ("x86_64", "another", "+avx512f"))
        assert not is_loaded(SINGLE)
    assert is_loaded(SINGLE)


def test_a_truncated_or_misnamed_file_is_compiled_again(directory):
    fresh()(SINGLE), fresh()(DOUBLE)
    one, other = directory.glob("*.kernel")
    content = one.read_bytes()
    one.write_bytes(content[:-9]), other.write_bytes(content)
    assert [is_loaded(values) for values in (SINGLE, DOUBLE) * 2] == [False, False, True, True]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT, errno.EROFS])
def test_a_disk_that_takes_nothing_costs_one_warning(monkeypatch, directory, code):
    def refuse(path, content):
        path.touch()
        raise OSError(code, "no room")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.warns(UserWarning, match="cannot be kept.*no room") as caught:
        assert not is_loaded(SINGLE) and not is_loaded(DOUBLE)
    assert len(caught) == 1 and not [*directory.glob(".*.tmp")]


def test_a_read_only_cache_is_read_and_new_kernels_go_elsewhere(monkeypatch, tmp_path, directory):
    fresh()(SINGLE)
    monkeypatch.setenv("NUMBA_CACHE_DIR", f"{tmp_path}/.")
    monkeypatch.setattr(places, "_users_cache", lambda: tmp_path / "own")
    monkeypatch.setattr(places, "_is_writable", lambda place: place.parent.name == "own")
    assert is_loaded(SINGLE) and not is_loaded(DOUBLE) and is_loaded(DOUBLE)
    assert len([*directory.glob("*.kernel")]) == len([*(tmp_path / "own").rglob("*.kernel")]) == 1


def test_a_claim_makes_others_wait_for_the_result():
    pytest.importorskip("fcntl")
    events = []

    def follow():
        with cache.KernelCache("first").claim("signature"):
            events.append("second")

    with cache.KernelCache("first").claim("signature"):
        (thread := threading.Thread(target=follow)).start()
        thread.join(0.2)
        events.append("first")
    thread.join()
    assert events == ["first", "second"]


def test_compiling_is_announced_once_and_loading_never(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("torchbf.kernels"), "propagate", False)  # as if logging were not set up
    for expected in (1, 0):
        monkeypatch.setattr(notice, "_said", False)
        fresh()(SINGLE), fresh()(DOUBLE)
        assert capsys.readouterr().err.count("compiling CPU kernels") == expected
