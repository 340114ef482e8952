"""Record what a release offers and stores: ``python -m tests.release.capture DIRECTORY``, with it installed.

A release's directory is written once and then stays as it is, because it stands for what users have.
"""

import contextlib
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchbf
from tests.release import surface
from tests.release.own import OwnNetwork
from torchbf import Frontend
from torchbf.pilots import EstimateAndSolve, GaussianMixture, LinearMmse, SparseBayesian

TRAINING = """
model:
  network:
    class_path: torchbf.networks.Perceptron
    init_args: {num_streams: 1, tx: {rf_chains: 2}, num_tx: 4, num_rx: 2, width: 4, layers: 1}
  teacher: {class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}
  learning_rate: 1e-2
data:
  model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 2, num_subcarriers: 2}}
"""
PILOT_TRAINING = """
model:
  network:
    class_path: torchbf.networks.PilotNetwork
    init_args:
      sounding:
        class_path: torchbf.Sounding
        init_args: {frames: 2, frontend: {rf_chains: 2}, antennas: 4, learned: true}
      taps: 1
      profiles: 2
      steps: 2
  learning_rate: 1e-2
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 1, num_subcarriers: 2}}
      num_users: 2
  pilot_snr_db: 10
"""
OBJECTIVE_TRAINING = """
model:
  network:
    class_path: torchbf.networks.MDGNN
    init_args: {tx: {rf_chains: 2}, dimensions: 3, layers: 1, width: 4}
  objective: {class_path: torchbf.objectives.MinRate}
  reference_effort: 0.02
  learning_rate: 1e-2
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 1, num_subcarriers: 2}}
      num_users: 2
"""
CODEBOOK_TRAINING = TRAINING.replace("CoordinateDescent", "CodebookSelection")
SHORT = """
data: {batch_size: 4, epoch_samples: 8, held_out_samples: 4}
trainer: {max_epochs: 1, enable_progress_bar: false, accelerator: cpu}
"""
TRAININGS = {
    "run": TRAINING,
    "run-pilots": PILOT_TRAINING,
    "run-objective": OBJECTIVE_TRAINING,
    "run-codebook": CODEBOOK_TRAINING,
}
MODELS = {
    "model": ["run/model.pt", "run/last.ckpt"],
    "pilot-model": ["run-pilots/model.pt", "run-pilots/last.ckpt"],
    "estimated": ["models/estimated.pt"],
    "own": ["models/own.pt"],
    "objective-model": ["run-objective/model.pt", "run-objective/last.ckpt"],
    "mixture": ["models/mixture.pt"],
    "linear-mmse": ["models/linear-mmse.pt"],
    "codebook": ["models/codebook.pt"],
}
"""The files of each stored model, under its name in precoders.npz."""

COMPARISON = """
channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 8, num_rx: 4, num_subcarriers: 3}}
samples: 4
sweep: {parameter: snr_db, values: [-5, 10]}
methods:
  - {name: paper, class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}
  - {class_path: torchbf.FullyDigital, init_args: {num_streams: 1}}
"""
SCHEDULED = """
channel: {class_path: torchbf.Cell, init_args: {num_tx: 8, num_users: 2, population: 4, num_subcarriers: 2}}
samples: 4
snr_db: 94
scheduling: {weights: proportional-fair, slots: 3}
methods:
  - {class_path: torchbf.MultiUserHybrid, init_args: {tx: {rf_chains: 2}, digital: rzf}}
  - {class_path: torchbf.MultiUserDigital, init_args: {digital: zf}}
"""
PILOTS = """
channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 2, num_subcarriers: 3}}
samples: 4
pilot_snr_db: 10
coherence_symbols: 20
methods:
  - name: estimated
    class_path: torchbf.pilots.EstimateAndSolve
    init_args:
      sounding: {class_path: torchbf.Sounding, init_args: {frames: 2, frontend: {rf_chains: 2}, antennas: 4}}
      estimator: torchbf.pilots.SparseBayesian
      solver: {class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}
  - {name: trained, model: run/model.pt}
"""
OBJECTIVE = """
channel: {class_path: torchbf.Cell, init_args: {num_tx: 4, num_users: 2, num_subcarriers: 2}}
samples: 4
snr_db: 110
objective: {class_path: torchbf.objectives.MinRate}
methods:
  - {class_path: torchbf.MultiUserHybrid, init_args: {tx: {rf_chains: 2}, digital: rzf}}
  - {class_path: torchbf.MultiUserCodebookSelection, init_args: {tx: {rf_chains: 2}}}
"""
COMPARISONS = {
    "": COMPARISON,
    "-scheduled": SCHEDULED,
    "-pilots": PILOTS,
    "-estimated": f"{COMPARISON}csi_error_db: -10\n",
    "-objective": OBJECTIVE,
}
"""Each is stored finished as "compared" and half done as "unfinished", followed by its key."""

DRAWN = "solve --samples 4 --num-tx 8 --num-subcarriers 3"
SOUNDED = f"{DRAWN} --num-rx 2 --chains 2 --digital-receiver --pilot-frames 4"
GROUPED = "users.npy --users 2 --group-seed 1 --weights 2,1 --snr-db 10"
SOLVES = {
    "solved": f"{DRAWN} --num-rx 4".split(),
    "delays": f"{DRAWN} --num-rx 4 --solver asymptotic --chains 2 --delays 2 --rx-delays 2 --phase-bits 3".split(),
    "weighted": f"{DRAWN} --multi-user --users 2 --chains 2 --digital rzf --weights 2,1".split(),
    "grouped": f"solve {GROUPED} --chains 2".split(),
    "antennas": f"{DRAWN} --multi-user --users 2 --num-rx 2 --streams 1 --solver block-diagonalization".split(),
    "pilots": f"{DRAWN} --num-rx 2 --chains 2 --digital-receiver --pilot-frames 2 --coherence-symbols 20".split(),
    "beams": f"{DRAWN} --num-rx 4 --chains 2 --solver codebook --codebook-oversampling 2".split(),
    "swept": f"{SOUNDED} --estimator beam-sweep --codebook-oversampling 1".split(),
    "fitted": f"{SOUNDED} --estimator gaussian-mixture".split(),
    "measured": f"{DRAWN} --multi-user --users 2 --chains 2 --digital rzf --objective min-rate --measure-only".split(),
}
"""Each is stored finished in designs/, and half done in ``NAME.npz.parts``."""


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


def stored_precoder(path):
    """A stored model's precoder on a seeded channel, with seeded pilot noise if it has pilots."""
    model = torchbf.load_model(path)
    options = {"generator": torch.Generator().manual_seed(0)} if hasattr(model, "sounding") else {}
    return model(seeded_channel(4, 2), **options).precoder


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


def capture_runs():
    from torchbf_training.cli import main as train

    for run in TRAININGS:
        train(["fit", "--config", f"{run}.yaml", "--trainer.default_root_dir", run, "--config", "short.yaml"])
        make_paths_relative(f"{run}/last.ckpt")
        for logs in [path for path in Path(run).iterdir() if path.is_dir()]:
            shutil.rmtree(logs)


def capture_comparisons(main):
    for suffix in COMPARISONS:
        output = Path(f"compared{suffix}")
        main(["compare", f"{output}.yaml", "-o", str(output)])
        shutil.rmtree(output / "tensorboard")
        for path in output.iterdir():
            if path.name not in ("config.yaml", "results.csv", "user_rates.csv"):
                path.unlink()
        interrupted(main, ["compare", f"{output}/config.yaml", "-o", f"unfinished{suffix}"])


def capture_designs(main):
    Path("designs").mkdir()
    np.save("users.npy", torchbf.ClusteredChannel(8, 1, 3).sample(8, torch.Generator().manual_seed(0)))
    for name, arguments in SOLVES.items():
        for suffix in ("npz", "mat", "h5"):
            main([*arguments, "--save-channels", "-o", f"designs/{name}.{suffix}"])
        if name != "grouped":  # work on a file is tied to that file's place and age
            interrupted(main, [*arguments, "-o", f"{name}.npz"])
    main([*SOLVES["delays"], "--save-channels", "--memory", "1e-6", "-o", "designs/delays.v73.mat"])


@torch.no_grad()
def capture_models():
    Path("models").mkdir()
    sounding, solver = torchbf.Sounding(2, Frontend(2), 4), torchbf.CoordinateDescent(1, Frontend(2))
    torchbf.save_model("models/estimated.pt", EstimateAndSolve(sounding, SparseBayesian(), solver))
    channels = torchbf.ClusteredChannel(4, 2, 3).sample(64, torch.Generator().manual_seed(1))
    for name, kind in {"mixture": GaussianMixture, "linear-mmse": LinearMmse}.items():
        torchbf.save_model(f"models/{name}.pt", EstimateAndSolve(sounding, kind(channels), solver))
    beams = torch.polar(torch.ones(4, 6), 6 * torch.rand(4, 6, generator=torch.Generator().manual_seed(2)))
    torchbf.save_model("models/codebook.pt", torchbf.CodebookSelection(1, Frontend(2), codebook=beams))
    torchbf.save_model("models/own.pt", OwnNetwork(Frontend(2, "partial", 3), 1))
    precoders = {name: module(seeded_channel()).precoder for name, module in seeded_beamformers().items()}
    precoders |= {name: stored_precoder(paths[0]) for name, paths in MODELS.items()}
    np.savez("precoders.npz", **precoders)


def capture():
    from torchbf.cli import main

    surface.write(Path())
    inputs = {f"compared{suffix}": text for suffix, text in COMPARISONS.items()} | TRAININGS | {"short": SHORT}
    for name, text in inputs.items():
        Path(f"{name}.yaml").write_text(text)
    capture_runs()
    capture_comparisons(main)
    capture_designs(main)
    capture_models()
    for name in inputs:
        Path(f"{name}.yaml").unlink()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    capture()
