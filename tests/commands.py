"""Running the commands as a user would."""

import re
import subprocess
import sys
import time

import pytest

from torchbf.cli import main

BANNERS = re.compile("%|Seed set|PU available|Tip: ")  # progress bars, and what Lightning says first


def torchbf(*arguments):
    main([str(argument) for argument in arguments])


def refusal(capsys, *arguments, command=torchbf):
    """The one line with which a command refuses."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as caught:
        command(*arguments)
    (line,) = [line for line in capsys.readouterr().err.splitlines() if not BANNERS.search(line)]
    assert caught.value.code != 0
    return line


def python(*arguments, cwd=None):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=400
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def two_processes(*arguments, cwd=None):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    return python(*launcher, "--local-addr=127.0.0.1", *arguments, cwd=cwd)


def kill_once(ready, *arguments, cwd=None):
    """Start Python, and kill it without warning as soon as ``ready()``."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        deadline = time.monotonic() + 300
        while not ready() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        running = process.poll() is None
        process.kill()
    assert running and ready()
