"""What a release offers, as plain values: its public names with their signatures, and its flags."""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil

import torchbf

# Names that the docs use, though no __all__ lists them.
DOCUMENTED = {
    "torchbf.channels.model": ["gaussian", "uniform"],
    "torchbf.cli": ["main"],
    "torchbf.experiments.plots": ["plot_beams"],
    "torchbf.experiments.sources": ["ChannelFile"],
    "torchbf.units": ["db_to_linear", "linear_to_db", "dbm_to_watts", "watts_to_dbm", "thermal_noise", "link_budget"],
    "torchbf_training.cli": ["main"],
}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    """The signature of a function or class, and a class's own public members."""
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if inspect.isfunction(value) else {}
    ours = [base for base in value.__mro__ if base.__module__.startswith("torchbf")]
    names = sorted({name for base in ours for name in vars(base) if not name.startswith("_")})
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    members = {name: describe(getattr(value, name)) for name in names if name not in fields}
    return {"members": members} | ({} if issubclass(value, Warning) else {"parameters": parameters(value)})


def public_names():
    """The description of everything in an ``__all__`` or in the docs, by module and name."""
    packages = [found.name for found in pkgutil.walk_packages(torchbf.__path__, "torchbf.") if found.ispkg]
    modules = {name: importlib.import_module(name) for name in ["torchbf", "torchbf_training", *packages, *DOCUMENTED]}
    return {
        path: {name: describe(getattr(module, name)) for name in names}
        for path, module in modules.items()
        if (names := [*getattr(module, "__all__", []), *DOCUMENTED.get(path, [])])
    }


def flags():
    """For each subcommand, every flag or positional argument with its choices."""
    from torchbf.cli import bench, compare, solve

    commands = argparse.ArgumentParser().add_subparsers()
    for module in (solve, compare, bench):
        module.register(commands)
    return {
        command: {
            flag: action.choices and sorted(action.choices)
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }
