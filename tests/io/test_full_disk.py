"""A full disk ends any command in one line, with no piece of a file left, and costs no finished work."""

import errno
import json
import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.runs import COMPARISON, TRAINING

pytestmark = pytest.mark.slow

# Its chunks have up to 13 kB, and its output 140 kB.
SOLVE = "solve --samples 16 --num-tx 16 --num-rx 16 --num-subcarriers 4 --streams 1 --chains 1 --save-channels"
FORMATS = {"npz": "-o d.npz", "h5": "-o d.h5", "v5": "-o d.mat", "v7.3": "-o d.mat --memory 0.4"}
RUNS = {
    **{f"{name} {limit}": (limit, f"{SOLVE} {FORMATS[name]}") for name in FORMATS for limit in (20_000, 130_000)},
    "manifest": (100, f"{SOLVE} -o d.npz"),
    "chunk": (1_500, f"{SOLVE} -o d.npz"),
    "no output": (100, SOLVE.removesuffix("--save-channels")),
    "pdf": (4_000, "compare compare.yaml -o out"),
    "png": (25_000, "compare compare.yaml -o out"),
    "log": (6_000, "fit --config fit.yaml"),
    "checkpoint": (6_000, "fit --config fit.yaml --trainer.logger false"),
}


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    """Each run's folder, exit code and lines of stderr."""
    folders = [tmp_path_factory.mktemp("run") for _ in RUNS]
    for folder in folders:
        (folder / "compare.yaml").write_text(COMPARISON)
        (folder / "fit.yaml").write_text(TRAINING)
    plan = [[str(folder), limit, line.split()] for folder, (limit, line) in zip(folders, RUNS.values(), strict=True)]
    command = [sys.executable, "-B", "-m", "tests.io.small_disk", json.dumps(plan)]
    environment = os.environ | {"TORCHBF_BACKEND": "torch"}
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment, timeout=400)
    *pieces, last_words = result.stderr.split("\f")
    assert (result.returncode, last_words) == (0, ""), result.stderr[-3000:]
    return dict(zip(RUNS, zip(folders, pieces[1::2], map(str.splitlines, pieces[::2]), strict=True), strict=True))


def test_each_run_ends_in_one_line_and_leaves_no_piece_of_a_file(ended, subtests):
    for name, (folder, code, lines) in ended.items():
        with subtests.test(name):
            print(name, lines, [str(p.relative_to(folder)) for p in folder.rglob("*")])
            assert code == "1" and lines[-1].startswith("torchbf") and os.strerror(errno.EFBIG) in lines[-1], lines
            assert not any(word in line for line in lines[:-1] for word in ("rror", "Traceback", "Exception")), lines
            assert [*folder.rglob(".*")] == []
            if name in ("manifest", "chunk", "no output"):
                assert sorted(path.name for path in folder.iterdir()) == ["compare.yaml", "fit.yaml"]
