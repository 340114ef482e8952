"""``torchbf score``."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from torchbf.checks import POWER_CONSTRAINTS
from torchbf.cli import links, reading, solvers
from torchbf.cli.shared import add_command, add_job_options, memory_bytes, progress_bar
from torchbf.design import STAGES, Design
from torchbf.frontend import CONNECTIONS, Frontend
from torchbf.io import load_results
from torchbf.io.formats import list_variables
from torchbf.io.plain_designs import NAMES, load_plain_design
from torchbf.io.results import check_output
from torchbf.jobs.processes import ProcessGroup, choose_device
from torchbf.jobs.score import GivenDesign, ScoreJob, within_power
from torchbf.jobs.sources import FileSource
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER
from torchbf.units import linear_to_db, link_budget


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "score", "check and rate a design that was made elsewhere", run)
    parser.add_argument("file", nargs="+", metavar="CHANNELS", help="the channels, as for solve")
    parser.add_argument("design", type=Path, metavar="DESIGN", help="a .mat, .npz, .h5 or .pt file of plain arrays")
    parser.add_argument("-o", "--output", type=Path, help="save the design with its rates as .npz, .mat or .h5")
    parser.add_argument("--multi-user", action="store_true", help="the user axis, or else the rows, are separate users")
    add_job_options(parser)
    reading.add_options(parser)
    links.add_options(parser, "0, or that of a design from solve")
    group = parser.add_argument_group("the design's arrays")
    for stage in STAGES:
        usual = ", ".join([stage, *NAMES[stage][:2]])
        group.add_argument(f"--{stage.replace('_', '-')}", metavar="NAME", help=f"default: {usual}")
    group.add_argument("--scale-power", action="store_true", help="scale its precoder to the link budget's power")
    group = parser.add_argument_group("what the design must keep to")
    group.add_argument("--power-constraint", choices=POWER_CONSTRAINTS, default="subcarrier")
    for prefix, where in (("", "at each end"), ("rx-", "where the receiver differs")):
        group.add_argument(f"--{prefix}connection", choices=CONNECTIONS, help=where)
        group.add_argument(f"--{prefix}phase-bits", type=int, help=where)


def run(options: argparse.Namespace) -> None:
    """Read, check and rate the design, and print the table."""
    device, memory, file = choose_device(options.device), memory_bytes(options), reading.channel_file(options)
    if options.output is not None:
        reading.check_apart(file, check_output(options.output))
        if options.output.resolve() == options.design.resolve():
            raise ValueError(f"--output would overwrite the design: {options.output}")
    source = FileSource(file)
    design, notes, settings = _read(options, source.shape)
    kind = source.kind or (MULTI_USER if options.multi_user else KINDS.get(design.kind or "", SINGLE_USER))
    if design.kind not in (None, kind.name):
        raise ValueError(f"{options.design} holds a {design.kind} design, but {kind.meaning}")
    power, noise = link_budget(options.snr_db, options.power_dbm, options.noise_dbm)
    if options.snr_db is None and options.power_dbm is None:
        power, noise = settings.get("power", power), settings.get("noise", noise)
    design = within_power(
        dataclasses.replace(design, kind=kind.name), power, options.power_constraint, options.scale_power
    )
    given = GivenDesign(design, *_frontends(options, design), options.power_constraint)
    print(source, kind.describe(source.shape), *notes, sep="\n")
    print(f"{options.design}: power / noise: {linear_to_db(power / noise):.1f} dB", flush=True)
    if options.weights == "random":
        raise ValueError("--weights random is for solve; give the weights that the design was made for")
    weights = links.user_weights(options, kind, source.shape)
    job = ScoreJob(source, given, power, noise, options.output, memory, device, kind, weights=weights)
    with progress_bar("Scoring", True) as report:
        summary = job.run(ProcessGroup(), report, options.restart)
    links.print_summary(job, summary, "the design")
    print("The design is feasible" + (f"; saved {options.output}" if options.output else ""))


def _read(options: argparse.Namespace, shape: tuple[int, ...]) -> tuple[Design, list[str], dict[str, Any]]:
    """The design, lines on how it was read, and the settings that a file of our own holds."""
    named = {stage: getattr(options, stage) for stage in STAGES if getattr(options, stage) is not None}
    ours = {"format_version", "header"} <= {variable.name for variable in list_variables(options.design)}
    if named or not ours:
        return *load_plain_design(options.design, shape, named), {}
    results = load_results(options.design)
    if (count := results.design.batch_shape.numel()) != shape[0]:
        raise ValueError(f"{options.design} holds designs for {count:,} channels, and there are {shape[0]:,}")
    return results.design.reshape_batch((count,)), [], results.settings


def _frontends(options: argparse.Namespace, design: Design) -> tuple[Frontend | None, Frontend | None]:
    """The hardware that the options describe. Without any, each phase shifter may be set to any phase, or be absent."""
    tx = {name: value for name in ("connection", "phase_bits") if (value := getattr(options, name)) is not None}
    rx = {name: value for name in ("connection", "phase_bits") if (value := getattr(options, f"rx_{name}")) is not None}
    if design.analog_precoder is None:
        solvers.reject(options, tx, "a design without an analog precoder")
    if design.analog_combiner is None:
        solvers.reject(options, [f"rx_{name}" for name in rx], "a design without an analog combiner")
    first, second = (
        Frontend(analog.shape[-1], delays=None if delays is None else delays.shape[-2], **hardware)
        if analog is not None and hardware
        else None
        for analog, delays, hardware in (
            (design.analog_precoder, design.precoder_delays, tx),
            (design.analog_combiner, design.combiner_delays, tx | rx),
        )
    )
    return first, second
