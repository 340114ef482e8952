"""``torchbf solve``."""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchbf.channels import Cell, ClusteredChannel
from torchbf.channels.multipath import dense
from torchbf.checks import check_count
from torchbf.cli import codebooks, conditions, links, maximizing, pilots, reading, solvers
from torchbf.cli.shared import add_command, add_job_options, memory_bytes, progress_bar
from torchbf.io.results import check_output
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.extras import check_reader, of_selection, open_extras
from torchbf.jobs.knowledge import with_error
from torchbf.jobs.needs import check_beamformer_fits, check_channel_fits
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.processes import choose_device, join_processes
from torchbf.jobs.running import settle_kind
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import FileSource, ModelSource, Source
from torchbf.jobs.splits import Split, held_out
from torchbf.jobs.weights import warn_if_unweighted
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER, LinkKind
from torchbf.traits import traits_of
from torchbf.units import linear_to_db, link_budget

_CELL_SNR_DB = 94.0
_MODEL_SIZES = ("num_tx", "num_rx", "num_subcarriers")


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "solve", "design beamformers for a file's channels, or for drawn ones", run)
    parser.add_argument(
        "file", nargs="*", help=".mat, .npy, .npz, .h5 or .pt files, or a folder; without one, channels are drawn"
    )
    parser.add_argument("-o", "--output", type=Path, help="save the design and rates as .npz, .mat or .h5")
    parser.add_argument("--save-channels", action="store_true", help="save the channels too, as a labelled data set")
    add_job_options(parser)
    reading.add_options(parser)
    links.add_options(parser, "0; 94 in a drawn cell")
    solvers.add_options(parser)
    maximizing.add_options(parser, "maximise").add_argument(
        "--measure-only", action="store_true", default=None, help="report it for the solver's own design"
    )
    pilots.add_options(parser)
    conditions.add_options(parser).add_argument("--csi-error-db", type=float, help="short for --csi 'Noisy(DB)'")
    parser.add_argument(
        "--extra",
        action="append",
        metavar="NAME[=FILE[:VARIABLE]]",
        help="side information for a model that names it, with a row for each sample (default: in the channel file)",
    )
    group = parser.add_argument_group("drawn channels (the Fig. 4 setting, or the cell for several users)")
    group.add_argument("--samples", type=int, help="default: 256")
    group.add_argument("--seed", type=int, help="also of pilot noise, estimates and impairments (default 0)")
    for size in _MODEL_SIZES:
        group.add_argument(f"--{size.replace('_', '-')}", type=int)


def run(options: argparse.Namespace) -> None:
    """Solve, save, and print the table."""
    device, memory = choose_device(options.device), memory_bytes(options)
    if options.output is not None:
        check_output(options.output)
        codebooks.check_apart(options)
        if options.file:
            reading.check_apart(reading.channel_file(options), options.output)
    elif options.save_channels:
        raise ValueError("--save-channels needs --output")
    measured = maximizing.measured(options.objective, options.objective_effort)
    network = None if options.model is None else solvers.open_network(options)
    asked = MULTI_USER if options.multi_user or options.users is not None else None
    expected = asked or (None if network is None else KINDS.get(traits_of(network).likely_kind or ""))
    split, models = options.split and Split(options.split), {} if network is None else {options.model: network}
    whole = _open_source(options, expected)
    places = {name: place or {} for name, _, place in (text.partition("=") for text in options.extra or [])}
    source = held_out(whole, split, models, "--split test")
    data_kind = source.kind or asked
    default_db = _CELL_SNR_DB if source.cell is not None else 0.0
    power, noise = link_budget(options.snr_db, options.power_dbm, options.noise_dbm, default_db)
    rx, tx = source.shape[-2:]
    beamformer = solvers.build(options, source.shape, data_kind or SINGLE_USER) if network is None else network
    traits = traits_of(beamformer)
    called = conditions.given(options)
    job_conditions = Conditions(
        power=power,
        noise=noise,
        seed=check_count("--seed", options.seed or 0, minimum=0),
        pilots=PilotSettings(options.pilot_snr_db, options.coherence_symbols),
        extras=of_selection(open_extras(places, whole), source),
        **called | {"csi": with_error(called.get("csi"), options.csi_error_db)},
    )
    is_random = (
        called or job_conditions.has_estimates or options.weights == "random" or options.pilot_frames or traits.sounding
    )
    if options.file and not is_random:
        solvers.reject(options, ["seed"], "a channel file")
    if isinstance(source, ModelSource):
        source.as_paths = traits.needs_paths or job_conditions.needs_paths
    elif traits.needs_paths:
        raise ValueError(f"{traits.name} needs a channel's paths, which a channel file does not hold")
    if device.type == "cpu":
        check_channel_fits(source.shape, source.dtype)
        check_beamformer_fits(beamformer, source.shape, source.dtype)
    first = (lambda: source.read(0, 1)) if traits.needs_paths else lambda: dense(source.read(0, 1))
    check_reader(job_conditions.extras, beamformer)
    kind = settle_kind(beamformer, data_kind, first, power, noise, job_conditions.extras)
    beamformer = maximizing.wrapped(options, beamformer, measured, job_conditions.impairments)
    beamformer = pilots.limited(options, beamformer, source, kind)
    if kind.num_users(source.shape) == 1 and options.users is None:
        warnings.warn("each sample has one user; --users N groups them", stacklevel=1)
    weights = links.user_weights(options, kind, source.shape)
    if weights is not None:
        warn_if_unweighted(type(beamformer).__name__, beamformer)
    job_conditions.require_use([beamformer])
    job_conditions.check(beamformer, source)
    job = SolveJob(
        source=source,
        beamformer=beamformer,
        conditions=replace(job_conditions, weights=weights),
        output=options.output,
        memory=memory,
        device=device,
        kind=kind,
        save_channels=options.save_channels,
        measured=measured,
    )
    with join_processes() as group:
        if group.is_leader:
            print(f"{source}\n{kind.describe(source.shape)}, {str(source.dtype).removeprefix('torch.')}")
            print(f"{solvers.describe(beamformer)}{pilots.describe(beamformer)}; ", end="")
            print(
                f"power / noise: {linear_to_db(power / noise):.1f} dB{conditions.describe(job.conditions)}", flush=True
            )
        traits_of(beamformer).check_sizes(rx, tx)
        started = time.perf_counter()
        with progress_bar("Solving", group.is_leader) as report:
            summary = job.run(group, report, options.restart)
    if group.is_leader:
        links.print_summary(job, summary, type(beamformer).__name__)
        saved = f"saved {options.output}" if options.output else "to save the design, add --output design.npz"
        print(f"Done in {time.perf_counter() - started:.1f} s; {saved}")


def _open_source(options: argparse.Namespace, kind: LinkKind | None) -> Source:
    dtype = reading.PRECISIONS[options.precision]
    if options.file:
        solvers.reject(options, ["samples", *_MODEL_SIZES], "a channel file")
        return FileSource(reading.channel_file(options), dtype)
    solvers.reject(options, reading.FILE_ONLY, "drawn channels; give a file")
    has_users = kind not in (None, SINGLE_USER)
    sizes = solvers.given(options, _MODEL_SIZES) | ({} if options.users is None else {"num_users": options.users})
    model = (Cell if has_users else ClusteredChannel)(**sizes)
    samples = 256 if options.samples is None else options.samples
    return ModelSource(model, samples, options.seed or 0, dtype=dtype or torch.complex64)
