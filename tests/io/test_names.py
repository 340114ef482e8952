"""A name is only text."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchbf.io.names import folder_names
from torchbf.io.text import printable

AWKWARD = ["Sohrabi/Yu", "..", ".", "", "a\\b", "CON", "nul.txt", "zf", "ZF", "zf ", "é" * 300, "x\0y", "\udc80"]


@given(st.lists(st.text() | st.sampled_from(AWKWARD), max_size=6), st.booleans())
def test_each_name_gets_its_own_folder_inside_the_parent(names, plain):
    folders = folder_names(names, ["zf"], plain)
    assert len({folder.casefold() for folder in [*folders, "zf"]}) == len(names) + 1
    assert all(Path("run", folder).parts == ("run", folder) != ("run", "..") for folder in folders)
    assert all(len(os.fsencode(folder)) < 200 for folder in folders)


def test_a_name_that_can_be_a_folder_stays():
    assert folder_names(["a/b", "a_b", "OMP (ours)", "con"]) == ["a_b (0)", "a_b", "OMP (ours)", "con_"]


def test_a_console_gets_what_it_can_show():
    assert printable("3 ± 1 für", "ascii") == "3 +/- 1 f\\xfcr" and printable("3 ± 1", "utf-8") == "3 ± 1"


@pytest.mark.slow
def test_a_comparison_runs_in_an_ascii_locale(tmp_path):
    script = (
        "import torchbf; from torchbf.cli import main; name = 'M\\xfcller \\u03b1'\n"
        "print(torchbf.compare({name: torchbf.FullyDigital(1)}, torchbf.ClusteredChannel(4, 2, 1), output='a'))\n"
        "main(['compare', 'a/config.yaml', '-o', 'b'])"
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "TORCHBF_BACKEND": "torch"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | ascii_only, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.decode("ascii").count("M\\xfcller \\u03b1 |") == 2 and b"+/-" in done.stdout
    assert "Müller α" in (tmp_path / "b/table.md").read_text("utf-8") and [*tmp_path.glob("b/*/Muller u03b1/events*")]
