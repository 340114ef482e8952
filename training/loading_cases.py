"""The time of a batch, for ``torchbf bench``. It also runs on older checkouts, so it uses only released names."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import sys
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

import torchbf

_BATCH_SIZE = 64


def measure(samples: dict[str, int], threads: int) -> tuple[str, dict[str, tuple[float, float]]]:
    """Which package was imported; and for "model", "npy" and "h5", the seconds for a batch and a validation value."""
    torch.set_num_threads(threads)
    training, model, results = _training_beside_torchbf(), torchbf.ClusteredChannel(16, 4, 4), {}
    for case, count in samples.items():
        channels, path = model.sample(count + 3, torch.Generator().manual_seed(0)).numpy(), f"channels.{case}"
        if case == "npy":
            np.save(path, channels)
        elif case == "h5":
            with h5py.File(path, "w") as file:
                file["H"] = channels
        given = {"model": model} if case == "model" else {"file": training.ChannelFile(path, "torchbf")}
        with contextlib.redirect_stdout(io.StringIO()):
            data = training.ChannelData(**given, batch_size=_BATCH_SIZE, epoch_samples=count)
        value = data.examples(_BATCH_SIZE).channel.abs().mean().item()  # which also does the imports of a first call
        loader, times = data.train_dataloader(), []
        for _ in range(3):
            started = time.perf_counter()
            batches = sum(batch.channel is not None for batch in loader)
            times.append((time.perf_counter() - started) / batches)
        results[case] = sum(times) / len(times), value
    return torchbf.__file__, results


def _training_beside_torchbf() -> Any:
    """The training package of the checkout that ``torchbf`` comes from, and otherwise the installed one."""
    start = Path(torchbf.__file__).parents[1] / "training" / "__init__.py"
    name = "torchbf_training"
    spec = importlib.util.spec_from_file_location(name, start) if start.exists() else importlib.util.find_spec(name)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
