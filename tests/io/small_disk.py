"""Run as a script, it runs commands whose files cannot grow beyond a limit, as on a disk that fills up.

Its argument is JSON: a folder, a limit in bytes and a command line for each. It ends each one's stderr with a form feed
and the exit code. One process serves all, since starting it takes longer than they do.
"""

import gc
import json
import os
import resource
import sys

import matplotlib.font_manager  # noqa: F401 (it writes its cache now)

from torchbf.cli import main
from torchbf_training.cli import main as train

if __name__ == "__main__":
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for folder, limit, words in json.loads(sys.argv[1]):
        os.chdir(folder)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        code = 0
        try:
            (train if words[0] == "fit" else main)(words)
        except SystemExit as stop:
            code = stop.code
        gc.collect()  # a file that was left open complains now
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        print(f"\f{code}\f", end="", file=sys.stderr)
