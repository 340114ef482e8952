import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

IN_A_TEST = "import pytest\ndef test_it(): pytest.skip({!r})"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options", "named"),
    [
        (IN_A_TEST.format("has no front end"), [], None),
        (IN_A_TEST.format("Octave is not installed"), ["--allow-skip", "Octave is not installed"], None),
        (IN_A_TEST.format("Octave is not installed"), [], "Octave"),
        ("import pytest\npytest.importorskip('absent')", ["-p", "xdist.plugin", "-n", "1"], "absent"),
    ],
)
def test_only_an_unlisted_skip_fails_the_run(source, options, named, tmp_path):
    (tmp_path / "test_skipping.py").write_text(source)
    (tmp_path / "test_passing.py").write_text("def test_it(): assert 1 + 1 == 2")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_ADDOPTS": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-p", "tests.skips", *options]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    failures = [line for line in run.stdout.splitlines() if line.startswith("FAILED")]
    assert (run.returncode, [named in line for line in failures]) == ((1, [True]) if named else (0, [])), run.stdout
