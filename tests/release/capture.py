"""Record what a release offers and stores: ``python -m tests.release.capture DIRECTORY``, with it installed.

A release's directory is written once and then stays as it is, because it stands for what users have.
"""

import contextlib
import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchbf
from tests.release import surface
from torchbf import Frontend

TRAINING = """
model:
  network:
    class_path: torchbf.networks.Perceptron
    init_args: {num_streams: 1, tx: {rf_chains: 2}, num_tx: 4, num_rx: 2, width: 4, layers: 1}
  teacher: {class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}
  learning_rate: 1e-2
data:
  model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 2, num_subcarriers: 2}}
  batch_size: 4
  epoch_samples: 8
  held_out_samples: 4
trainer: {default_root_dir: run, max_epochs: 1, enable_progress_bar: false, accelerator: cpu}
"""
COMPARISON = """
channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 8, num_rx: 4, num_subcarriers: 3}}
samples: 4
sweep: {parameter: snr_db, values: [-5, 10]}
methods:
  - {name: paper, class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}
  - {class_path: torchbf.FullyDigital, init_args: {num_streams: 1}}
"""
SOLVE = ["solve", "--samples", "4", "--num-tx", "8", "--num-rx", "4", "--num-subcarriers", "3", "-o", "solved.npz"]


def seeded_beamformers():
    """Beamformers whose designs on :func:`seeded_channel` are pinned."""
    full, coarse = Frontend(3), Frontend(2, "partial", 2)
    return {
        "descent": torchbf.CoordinateDescent(2, full, full),
        "descent-coarse": torchbf.CoordinateDescent(2, coarse, coarse),
        "eigen-phase": torchbf.EigenPhase(2, full, full),
        "zero-forcing": torchbf.MultiUserHybrid(Frontend(4), "zf"),
        "unfolded-full": torchbf.pretrained("unfolded-full"),
        "graph-full": torchbf.pretrained("graph-full"),
    }


def seeded_channel(num_tx=12, num_rx=4):
    model = torchbf.ClusteredChannel(num_tx, num_rx, 3)
    return model.sample(2, torch.Generator().manual_seed(0), dtype=torch.complex128)


def interrupted(main, arguments):
    """Run a job until it has stored two chunks."""
    saved, save = [], np.savez

    def save_twice(*args, **kwargs):
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(save(*args, **kwargs))

    with mock.patch.object(np, "savez", save_twice), contextlib.suppress(SystemExit):
        main([*arguments, "--memory", "1e-6"])


def make_paths_relative(path):
    """Lightning notes the absolute path of the run in its checkpoint."""
    checkpoint = torch.load(path)
    for state in checkpoint["callbacks"].values():
        state |= {key: os.path.relpath(value) for key, value in state.items() if str(value).startswith(os.getcwd())}
    torch.save(checkpoint, path)


def capture():
    from torchbf.cli import main
    from torchbf_training.cli import main as train

    offered = {"names": surface.public_names(), "flags": surface.flags()}
    Path("surface.json").write_text(json.dumps(offered, sort_keys=True) + "\n")
    train(["fit", "--config", "../training.yaml"])
    make_paths_relative("run/last.ckpt")
    main(["compare", "../comparison.yaml", "-o", "compared"])
    for logs in [path for path in Path("run").iterdir() if path.is_dir()] + [Path("compared/tensorboard")]:
        shutil.rmtree(logs)
    for name in ("plot.png", "table.md", "timing.csv"):
        Path("compared", name).unlink()
    interrupted(main, SOLVE)
    interrupted(main, ["compare", "compared/config.yaml", "-o", "unfinished"])
    with torch.no_grad():
        precoders = {name: module(seeded_channel()).precoder for name, module in seeded_beamformers().items()}
        np.savez("precoders.npz", model=torchbf.load_model("run/model.pt")(seeded_channel(4, 2)).precoder, **precoders)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    inputs = {Path("../training.yaml"): TRAINING, Path("../comparison.yaml"): COMPARISON}
    for path, text in inputs.items():
        path.write_text(text)
    capture()
    for path in inputs:
        path.unlink()
