"""The options of ``torchbf solve`` that concern pilots."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from pathlib import Path

from torch import Tensor, nn

from torchbf import pilots
from torchbf.channels import ChannelModel
from torchbf.channels.multipath import dense
from torchbf.cli import codebooks, reading
from torchbf.cli.solvers import SWEEP, given, reject
from torchbf.io.folders import would_read
from torchbf.jobs.needs import check_pilots_fit
from torchbf.jobs.processes import choose_device
from torchbf.jobs.sources import FileSource, ModelSource, Source
from torchbf.kinds import MULTI_USER, SINGLE_USER, LinkKind
from torchbf.traits import traits_of

_ESTIMATORS = {
    "sparse-bayesian": pilots.SparseBayesian,
    "omp": pilots.SimultaneousOmp,
    "least-squares": pilots.LeastSquares,
}
_FITTED = {"gaussian-mixture": pilots.GaussianMixture, "linear-mmse": pilots.LinearMmse}
_ON_GRID = ("sparse-bayesian", "omp", "gaussian-mixture")
_ROWS = {"tx_rows": "estimator_rows", "rx_rows": "estimator_rx_rows"}


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that :func:`limited` reads, and the pilots' conditions."""
    group = parser.add_argument_group("pilots, instead of a known channel")
    group.add_argument("--pilot-frames", type=int, help="let the solver see only an estimate from so many frames")
    group.add_argument("--estimator", choices=[*_ESTIMATORS, *_FITTED, SWEEP], help="default: sparse-bayesian")
    group.add_argument("--estimator-taps", type=int, help="estimate so many delay taps, each by itself")
    group.add_argument("--estimator-rows", type=int, help="rows of a planar transmit array (default: the codebook's)")
    group.add_argument("--estimator-rx-rows", type=int, help="the same for a hybrid receiver")
    group.add_argument(
        "--estimator-channels",
        help=f"a file to fit {' or '.join(_FITTED)} to, read as the channel file is (default: other drawn channels)",
    )
    group.add_argument("--pilot-snr-db", type=float, help="pilot power over noise (default: the data's)")
    group.add_argument("--coherence-symbols", type=int, help="the pilots' share of so many symbols is off the rate")


def limited(options: argparse.Namespace, solver: nn.Module, source: Source, kind: LinkKind) -> nn.Module:
    """The solver behind the pilots that the options ask for, or the solver itself if they ask for none."""
    if options.pilot_frames is None:
        reject(
            options,
            ["estimator", "estimator_taps", "estimator_channels", *_ROWS.values()],
            "a run without --pilot-frames",
        )
        return solver
    if (traits := traits_of(solver)).sounding is not None:
        raise ValueError(f"--pilot-frames does not apply to {traits.name}, which has a sounding of its own")
    frontend, receiver = traits.tx, traits.rx
    if frontend is None or kind not in (SINGLE_USER, MULTI_USER):
        raise ValueError("--pilot-frames needs a hybrid beamformer, for one user or for single-antenna users")
    name, (rx, tx) = options.estimator or "sparse-bayesian", source.shape[-2:]
    if name not in _FITTED:
        reject(options, ["estimator_channels"], f"--estimator {name}, which is fitted to nothing")
    if name not in _ON_GRID:
        reject(options, _ROWS.values(), f"--estimator {name}, which assumes no shape of the array")
    elif receiver is None:
        reject(options, [_ROWS["rx_rows"]], "a receiver that is not hybrid")
    sweeps = name == SWEEP
    if choose_device(options.device).type == "cpu":
        reader = pilots.BeamSweep if sweeps else (_ESTIMATORS | _FITTED)[name]
        check_pilots_fit(options.pilot_frames, frontend, receiver, reader, source.shape, source.dtype)
    pattern, rx_antennas = "codebook" if sweeps else "random", None if receiver is None else rx
    beams = codebooks.arguments(options, receiver is not None) if sweeps else {}
    sounding = pilots.Sounding(options.pilot_frames, frontend, tx, pattern, False, receiver, rx_antennas, **beams)
    digital = given(options, ["digital"])
    if sweeps:
        reject(options, ["solver", "model", "estimator_taps", "power_constraint"], f"--estimator {SWEEP}")
        if kind is MULTI_USER:
            return pilots.MultiUserBeamSweep(sounding, **digital)
        return pilots.BeamSweep(sounding, solver.num_streams)  # type: ignore[arg-type]
    sizes = {"taps": options.estimator_taps}
    if name in _ON_GRID:
        for (argument, option), other in zip(
            _ROWS.items(), (options.codebook_rows, options.rx_codebook_rows), strict=True
        ):
            sizes[argument] = other if getattr(options, option) is None else getattr(options, option)
    sizes = {argument: size for argument, size in sizes.items() if size is not None}
    estimator = _FITTED[name](_training(options, source), **sizes) if name in _FITTED else _ESTIMATORS[name](**sizes)
    if kind is MULTI_USER:
        return pilots.MultiUserEstimateAndSolve(sounding, estimator, solver, **digital)
    return pilots.EstimateAndSolve(sounding, estimator, solver)


def _training(options: argparse.Namespace, source: Source) -> ChannelModel | Tensor:
    """The channels that an estimator is fitted to."""
    if isinstance(source, ModelSource):
        reject(options, ["estimator_channels"], "drawn channels, whose own model the estimator is fitted to")
        return source.model
    if options.estimator_channels is None:
        raise ValueError(f"--estimator {options.estimator} needs --estimator-channels, a file of training channels")
    file = reading.channel_file(options)
    if options.output is not None:
        reading.check_apart(dataclasses.replace(file, path=options.estimator_channels), options.output)
    if would_read(file.paths, Path(options.estimator_channels)):
        warnings.warn("the estimator is fitted to channels that it is scored on, which flatters it", stacklevel=1)
    training = FileSource(dataclasses.replace(file, path=options.estimator_channels))
    return dense(training.read(0, training.shape[0]))


def describe(beamformer: nn.Module) -> str:
    """The end of the line that describes a beamformer; nothing if it knows the channel."""
    sounding = traits_of(beamformer).sounding
    return "" if sounding is None else f", pilot frames: {sounding.frames}"
