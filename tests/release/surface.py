"""What a release offers, as plain values: its public names with their signatures, its flags and its config keys."""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import tempfile
import typing
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from torch import nn

import torchbf

# Names that the docs use, though no __all__ lists them.
DOCUMENTED = {
    "torchbf.channels.model": ["gaussian", "uniform"],
    "torchbf.cli": ["main"],
    "torchbf.experiments.api": ["compare"],
    "torchbf.experiments.complexity_table": ["ComplexityTable"],
    "torchbf.experiments.plots": ["plot_beams"],
    "torchbf.experiments.result": ["ComparisonResult"],
    "torchbf.functional.ascent.starts": ["FRONTEND_STARTS"],
    "torchbf.functional.eigen_phase": ["eigen_phase"],
    "torchbf.io.reader": ["ChannelReader"],
    "torchbf.kernels": ["default_backend", "find"],
    "torchbf.units": [
        "BOLTZMANN",
        "db_to_linear",
        "linear_to_db",
        "dbm_to_watts",
        "watts_to_dbm",
        "thermal_noise",
        "link_budget",
    ],
    "torchbf_training.cli": ["main"],
}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    """The signature of a function or class, and the public members of a class or of a kind of link."""
    if isinstance(value, torchbf.kinds.LinkKind):
        return {"members": {name: {} for name in describe(type(value))["members"]}}
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    ours = [base for base in value.__mro__ if base.__module__.startswith("torchbf")]
    names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    held = {name: getattr(value, name) for name in names if name not in fields}
    members = {name: {} if inspect.isclass(member) else describe(member) for name, member in held.items()}
    return {"members": members} | ({} if issubclass(value, Warning) else {"parameters": parameters(value)})


def public_values():
    """Everything in an ``__all__`` or in the docs, by module and name."""
    paths = ["torchbf", "torchbf_training"]
    for package in [*map(importlib.import_module, paths)]:
        found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        paths += [module.name for module in found if not module.name.endswith("__main__")]
    return {
        path: {name: getattr(module, name) for name in names}
        for path, module in zip(paths, map(importlib.import_module, paths), strict=True)
        if (names := [*getattr(module, "__all__", []), *DOCUMENTED.get(path, [])])
    }


def public_names():
    """The description of each of the :func:`public_values`."""
    return {path: {name: describe(value) for name, value in named.items()} for path, named in public_values().items()}


def class_paths():
    """The names under which the public modules stand in saved models."""
    from torchbf.networks.recipes import class_path

    classes = [value for named in public_values().values() for value in named.values() if inspect.isclass(value)]
    return sorted({class_path(kind) for kind in classes if issubclass(kind, nn.Module)})


def flags():
    """For each subcommand, every flag or positional argument with its choices."""
    from torchbf.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit) as parse:
        with contextlib.suppress(SystemExit):
            main([])
        top = parse.call_args.args[0]
    (commands,) = [action.choices for action in top._actions if isinstance(action.choices, dict)]
    return {
        command: {
            flag: action.choices and sorted(action.choices)
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.items()
    }


def comparison_keys():
    """A comparison's dotted keys, and ``key=value`` for each value that a key is limited to."""
    from torchbf.experiments import metrics, schema
    from torchbf.jobs import estimates, sources, splits

    def choices(hint):
        literal = typing.get_origin(hint) is typing.Literal
        return [word for inner in typing.get_args(hint) for word in ([inner] if literal else choices(inner))]

    sections = {
        "cdf": schema.Cdf,
        "complexity": schema.Complexity,
        "estimates": estimates.EstimateFile,
        "file": sources.ChannelFile,
        "methods": schema.MethodOptions,
        "methods.style": schema.Style,
        "power_model": torchbf.PowerModel,
        "scheduling": schema.Scheduling,
        "split": splits.Split,
        "sweep": schema.Sweep,
    }
    keys = [*schema.KEYS, *(f"metric={name}" for name in metrics.METRICS)]
    for section, kind in sections.items():
        for name, hint in typing.get_type_hints(kind).items():
            keys += [f"{section}.{name}", *(f"{section}.{name}={choice}" for choice in choices(hint))]
    return keys


def training_keys():
    """Each subcommand of ``torchbf-train`` with the keys that it prints, but for those within Lightning's trainer."""
    from torchbf_training.cli import main

    keys = []
    for command in ("fit", "validate", "test"):
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            main([command, "--config", "unfolded-full", "--print_config"])
        config = yaml.safe_load(printed.getvalue())
        keys += [f"{command} {key}" for key in config]
        keys += [f"{command} {section}.{key}" for section in ("model", "data") for key in config[section]]
    return keys


def named_things():
    """The shipped configs and networks, and the kinds of link."""
    from torchbf.experiments.shipped import shipped_configs
    from torchbf.networks.storage import PRETRAINED

    configs = [f"{folder} {name}" for folder in ("compare", "figures", "train") for name in shipped_configs(folder)]
    return [*configs, *(f"pretrained {name}" for name in PRETRAINED), *(f"kind {k}" for k in torchbf.kinds.KINDS)]


def attributes():
    """The attributes that only instances have, for the objects whose attributes the docs use."""
    frontend = torchbf.Frontend(2)
    sounding = torchbf.Sounding(2, frontend, 4)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "channels.npy"), np.ones((2, 1, 2, 4), complex))
        reader = torchbf.io.open_channels(path, layout="torchbf")
    objects = [
        reader,
        sounding,
        torchbf.HybridBeamformer(1, frontend),
        torchbf.MultiUserMimoBeamformer(1, frontend),
        torchbf.pilots.PilotBeamformer(sounding, 1),
        torchbf.pilots.MultiUserPilotBeamformer(sounding),
    ]
    return [f"{type(value).__name__}.{name}" for value in objects for name in vars(value) if not name.startswith("_")]


WORDS = {listing.__name__: listing for listing in (comparison_keys, training_keys, named_things, attributes)}
"""Lists of words to which a later release may only add."""


def write(directory):
    """Record the installed release."""
    offered = {"flags": flags(), "class_paths": class_paths(), "words": {name: WORDS[name]() for name in WORDS}}
    files = {f"names/{path}.json": names for path, names in public_names().items()}
    (directory / "names").mkdir()
    for name, content in (files | {"surface.json": offered}).items():
        (directory / name).write_text(json.dumps(content, sort_keys=True, separators=(",", ":")) + "\n")


def read(directory):
    """What :func:`write` recorded, with the names under "names", where the first release has them."""
    names = {path.stem: json.loads(path.read_text()) for path in sorted(directory.glob("names/*.json"))}
    return {"names": names} | json.loads((directory / "surface.json").read_text())
