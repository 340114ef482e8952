"""The options that say how a channel file is read."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from torchbf.cli.solvers import given
from torchbf.io import PRESETS
from torchbf.io.folders import would_read
from torchbf.io.options import OPTIONS
from torchbf.jobs.sources import ChannelFile

FILE_ONLY = tuple(name for name in OPTIONS if name not in ("users", "multi_user"))
"""The options that mean nothing without a file. Each is None unless it is given."""

PRECISIONS = {"single": torch.complex64, "double": torch.complex128, None: None}


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the options. The command adds ``--multi-user``, and a positional ``file`` that may take several."""
    group = parser.add_argument_group("reading the file")

    def add_switch(name: str, meaning: str) -> None:
        group.add_argument(name, action="store_true", default=None, help=meaning)

    group.add_argument("--layout", help=f"its axes, as in 'rx tx subcarrier batch', or one of {', '.join(PRESETS)}")
    group.add_argument("--variable", help="its array: H, data.H, 'users{:}.h', or RE,IM")
    add_switch("--conjugate", "its model is y = h' * x, so conjugate it")
    add_switch("--uplink", "transpose uplink channels into downlink")
    group.add_argument("--subcarriers", type=int, help="turn the layout's 'tap' axis into this many subcarriers")
    add_switch("--centered", "with --subcarriers, order them by rising frequency, and not as the FFT does")
    group.add_argument("--users", type=int, help="group this many users into each sample")
    group.add_argument("--group-seed", type=int, help="with --users, group them at random from this seed")
    add_switch("--drop-blocked", "leave out all-zero channels, before users are grouped")
    group.add_argument("--split", choices=("train", "validation", "test"), help="only that part of a training file")
    group.add_argument("--precision", choices=("single", "double"), help="default: the file's")


def channel_file(options: argparse.Namespace) -> ChannelFile:
    """The files that ``options.file`` names, and how they are to be read."""
    paths = [options.file] if isinstance(options.file, str) else options.file
    return ChannelFile(paths[0] if len(paths) == 1 else tuple(paths), **given(options, OPTIONS))


def check_apart(file: ChannelFile, output: Path) -> None:
    """Refuse an output that would overwrite a channel file, or be taken for one by the next run."""
    if would_read(file.paths, output):
        raise ValueError(f"--output would overwrite the channel file, or lie among the channel files: {output}")
