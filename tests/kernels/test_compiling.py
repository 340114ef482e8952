"""What the user is told while kernels compile, and kernels compiled for a CPU without AVX-512."""

import os
import platform
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PROGRAM = """
import torch
from torchbf.cli.errors import command_context
from torchbf.functional import combined_channel, effective_channel, transmit_covariance

h, v, w = (torch.randn(shape, dtype=torch.complex64) for shape in [(3, 5, 11, 37), (37, 5), (11, 3)])
with command_context("torchbf"):
    for function, *arguments in [(effective_channel, h, v), (combined_channel, h, w), (transmit_covariance, h)]:
        torch.testing.assert_close(function(*arguments), function(*arguments, backend="torch"), atol=1e-4, rtol=1e-4)
"""


@pytest.mark.slow
def test_a_command_says_once_that_it_compiles_and_narrow_registers_work(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CACHE_LOCATOR_CLASSES": ""}
    if platform.machine() == "x86_64":
        environment["NUMBA_CPU_NAME"] = "generic"
    first, second = (
        subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment, cwd=ROOT)
        for _ in range(2)
    )
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    (line,) = first.stderr.splitlines()
    assert line.startswith("torchbf: compiling CPU kernels") and "minute" in line
    assert second.stderr == ""
