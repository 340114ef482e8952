"""``torchbf score``."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbf.budget import BUDGETS
from torchbf.cli import conditions, links, maximizing, reading, solvers
from torchbf.cli.shared import add_command, add_job_options, memory_bytes, progress_bar
from torchbf.cli.stored import Settings
from torchbf.design import Design
from torchbf.frontend import WIRINGS
from torchbf.io import load_results
from torchbf.io.design_axes import ORDERS, Conventions
from torchbf.io.formats import list_variables
from torchbf.io.plain_designs import ABSENT, NAMES, load_plain_design
from torchbf.io.results import check_output, read_header
from torchbf.io.variables import Array
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.digital import SCHEMES
from torchbf.jobs.needs import check_channel_fits
from torchbf.jobs.processes import ProcessGroup, choose_device
from torchbf.jobs.records import Record
from torchbf.jobs.score import GivenDesign, ScoreJob, within_power
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER
from torchbf.units import linear_to_db

_CONVENTIONS = ("design_order", "frequency_flat", "row_vectors", "bandwidth_hz")


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "score", "check and rate a design that was made elsewhere", run)
    parser.add_argument("file", nargs="+", metavar="CHANNELS", help="the channels, as for solve")
    parser.add_argument("design", type=Path, metavar="DESIGN", help="a file from solve, or one of plain arrays")
    parser.add_argument("-o", "--output", type=Path, help="save the design with its rates as .npz, .mat or .h5")
    parser.add_argument("--multi-user", action="store_true", help="the user axis, or else the rows, are separate users")
    add_job_options(parser)
    reading.add_options(parser)
    links.add_options(parser, "0, or that of a design from solve")
    maximizing.add_options(parser, "measure")
    group = conditions.add_options(parser)
    group.add_argument("--digital", choices=SCHEMES, help="the scheme for --digital-csi (default: that of its file)")
    group.add_argument("--seed", type=int, help="of --digital-csi and --impairments (default: that of its file, or 0)")
    group = parser.add_argument_group("a file from solve, whose settings hold unless a flag overrides them")
    group.add_argument("--coherence-symbols", type=int, help="its pilots' share of so many symbols is off the rate")
    group.add_argument(
        "--ignore-stored",
        metavar="NAMES",
        help="settings to do without, as in conjugate,weights; also reading, hardware, objective, impairments and "
        "coherence-symbols",
    )
    group = parser.add_argument_group(f"the design's arrays, of which '{ABSENT}' says that it has no such stage")
    for stage in NAMES:
        usual = ", ".join([stage, *NAMES[stage][:2]])
        group.add_argument(f"--{stage.replace('_', '-')}", metavar="NAME", help=f"default: {usual}")
    group.add_argument("--design-order", choices=ORDERS, help="of all their axes (default: the only one that fits)")
    group.add_argument(
        "--frequency-flat",
        action=argparse.BooleanOptionalAction,
        help="where both fit: whether a digital stage is one matrix for all subcarriers",
    )
    group.add_argument("--row-vectors", action="store_true", default=None, help="its model is s*Fbb*Frf*H*Wrf*Wbb")
    group.add_argument("--bandwidth-hz", type=float, help="its delays are in seconds, on a band this wide")
    group.add_argument("--scale-power", action="store_true", help="scale its precoder to the link budget's power")
    group = parser.add_argument_group("what the design must keep to")
    group.add_argument("--power-constraint", choices=BUDGETS, help="default: subcarrier")
    for prefix, where in (("", "at each end"), ("rx-", "where the receiver differs")):
        group.add_argument(f"--{prefix}connection", choices=WIRINGS, help=where)
        group.add_argument(f"--{prefix}phase-bits", type=int, help=where)


def run(options: argparse.Namespace) -> None:
    """Read, check and rate the design, and print the table."""
    device, memory, file = choose_device(options.device), memory_bytes(options), reading.channel_file(options)
    if options.output is not None:
        reading.check_apart(file, check_output(options.output))
        if options.output.resolve() == options.design.resolve():
            raise ValueError(f"--output would overwrite the design: {options.output}")
    design, stored, record, own_order = _read_ours(options)
    settings = Settings(options, record)
    source, (power, noise) = settings.open_source(design), settings.link_budget()
    if device.type == "cpu":
        check_channel_fits(source.shape, source.dtype)
    notes: list[str] = []
    if design is None:
        order, rows = options.design_order or own_order, bool(options.row_vectors)
        conventions = Conventions(order, options.frequency_flat, rows, options.bandwidth_hz)
        named = solvers.given(options, NAMES)
        design, notes = load_plain_design(options.design, source.shape, named, conventions, power)
    elif (count := len(design.digital_precoder)) != source.shape[0]:
        raise ValueError(f"{options.design} holds designs for {count:,} channels, and there are {source.shape[0]:,}")
    kind = source.kind or (MULTI_USER if options.multi_user else KINDS.get(design.kind or "", SINGLE_USER))
    if design.kind not in (None, kind.name):
        raise ValueError(f"{options.design} holds a {design.kind} design, but {kind.meaning}")
    constraint = settings.choose("power_constraint") or "subcarrier"
    design = within_power(dataclasses.replace(design, kind=kind.name), power, constraint, options.scale_power)
    (spent, pilots), weights = settings.pilots(), settings.weights(kind, source.shape)
    job_conditions = Conditions(power=power, noise=noise, weights=weights, pilots=pilots, **settings.conditions())
    given = GivenDesign(
        design,
        tx=settings.frontend(design, "tx"),
        rx=settings.frontend(design, "rx"),
        power_constraint=constraint,
        sounding=spent,
        switches_off="analog_precoder_beams" in stored,
        digital_scheme=settings.digital_scheme(),
    )
    if job_conditions.digital_csi is not None:
        job_conditions.require_use([given])
    job_conditions.check(given, source)
    if given.has_delay_lines and source.in_fft_order:
        notes.append("it has delay lines, so its subcarriers are taken to rise in frequency, as with --centered")
        if record.open_readings:
            warnings.warn(
                f"an earlier torchbf set the delays of {options.design} for taps in the order of an FFT, so the rate "
                "that it recorded is not reached at the true frequencies; solve again",
                stacklevel=1,
            )
    measured = settings.objective()
    print(source, kind.describe(source.shape), *notes, *settings.notes, sep="\n")
    print(
        f"{options.design}: power / noise: {linear_to_db(power / noise):.1f} dB{conditions.describe(job_conditions)}",
        flush=True,
    )
    job = ScoreJob(
        source=source,
        beamformer=given,
        conditions=job_conditions,
        output=options.output,
        memory=memory,
        device=device,
        kind=kind,
        save_channels="channel" in stored,
        measured=measured,
        split=settings.split,
        briefly_trained=record.settings.get("briefly_trained", False),
        stored=stored,
        origin=settings.origin,
        made_under={name: record.settings[name] for name in ("csi", "digital_csi", "seed") if name in record.settings},
    )
    with progress_bar("Scoring", True) as report:
        summary = job.run(ProcessGroup(), report, options.restart)
    links.print_summary(job, summary, "the design")
    _compare_with_record(record, summary["rate"])
    print("The design is feasible" + (f"; saved {options.output}" if options.output else ""))


def _read_ours(options: argparse.Namespace) -> tuple[Design | None, dict[str, Tensor], Record, str | None]:
    """The design, other arrays, record and axis order of a file of ours. With named arrays, it is read as any other."""
    variables = {variable.name: variable for variable in list_variables(options.design)}
    if read_header(options.design, variables) is None:
        return None, {}, Record(), None
    order = ORDERS[variables["header"].from_matlab]
    if solvers.given(options, NAMES):
        return None, {}, Record(), order
    solvers.reject(options, _CONVENTIONS, "a design that torchbf saved")
    results = load_results(options.design)
    batch = results.design.batch_shape
    arrays = {name: array.reshape(batch.numel(), *array.shape[len(batch) :]) for name, array in results.arrays.items()}
    return results.design.reshape_batch((batch.numel(),)), arrays, Record.of(results), order


def _compare_with_record(record: Record, rates: Array) -> None:
    """Say whether these are the rates that the design's file holds."""
    if (recorded := record.arrays.get("rate")) is None:
        return
    if np.allclose(rates, recorded.numpy(), rtol=1e-3, atol=1e-3 * float(recorded.mean())):
        print("These are the rates that its file records")
        return
    unstated = "; it does not record --uplink, so give that if solve had it" if record.open_readings else ""
    print(f"Its file records a mean of {recorded.double().mean():.4f}, for other channels or settings{unstated}")
