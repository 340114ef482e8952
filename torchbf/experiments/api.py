"""``torchbf.compare``: a comparison from Python objects."""

from __future__ import annotations

import contextlib
import dataclasses
import difflib
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchbf.calls import from_text, is_call
from torchbf.channels import ChannelModel, Multipath
from torchbf.checks import check_choice
from torchbf.conversion import as_tensor
from torchbf.experiments.compare import run_comparison
from torchbf.experiments.config import parse_comparison
from torchbf.experiments.objects import PerValue
from torchbf.experiments.overrides import has_argument, is_open
from torchbf.experiments.parsing import check_keys
from torchbf.experiments.result import ComparisonResult
from torchbf.experiments.schema import KEYS
from torchbf.experiments.sweeps import LABELS, as_mapping, swept_form
from torchbf.impairments import Impairment
from torchbf.io.files import PathLike
from torchbf.io.options import OPTIONS
from torchbf.jobs.allowance import DEFAULT_MIB, limit_bytes
from torchbf.jobs.conditions import CALLED
from torchbf.jobs.processes import choose_device
from torchbf.jobs.running import device_of, evaluating
from torchbf.jobs.sources import ChannelFile
from torchbf.networks.recipes import constructor_arguments

Model: TypeAlias = nn.Module | PathLike
Channels: TypeAlias = ChannelModel | Tensor | np.ndarray | Multipath | PathLike | ChannelFile

_SETTING_KEYS = [key for key in KEYS if key not in ("channel", "file", "methods", "quick")]
_OF_METHODS = "methods.*.init_args."
_POSITIONAL_ARGUMENTS = {"objective": 3, **dict.fromkeys(CALLED, 2)}


def compare(
    methods: Mapping[str, Model | Sequence[Model] | Mapping[Any, Any] | Callable[[Any], Any]],
    channels: Channels | Callable[[Any], Channels],
    *,
    sweep: Mapping[str, Any] | None = None,
    highlight: str | None = None,
    output: PathLike | None = None,
    device: torch.device | str | None = None,
    memory: float = DEFAULT_MIB,
    restart: bool = False,
    **settings: Any,
) -> ComparisonResult:
    """Run beamformers on the same channels, as the command ``torchbf compare`` does.

    The modules run in evaluation mode, and are left in the mode and on the device that they came in.

    Args:
        methods: Beamformers by name. Each is a module, a pretrained name or a model's path. A list of those is
            one method that was trained with several seeds. In a sweep it may also be a dictionary from swept values to
            those, or a function of the swept value. A dictionary with the key "model" takes a method's further
            keys, such as "style" and "tx_antennas".
        channels: A channel model, a file, a Multipath, or a complex tensor or array
            ``(batch, subcarriers, rx, tx)``. In a sweep it may be a function of the swept value.
        sweep: One parameter and its values, such as ``{"snr_db": [-10, 0, 10]}``. The parameter is a setting, an
            argument of the channel model ("num_tx"), an argument of the solvers ("tx.rf_chains"), or a tuple of
            several that move together. If only functions and dictionaries use the values, it is the axis's label.
            The form of a config, with "parameter", "values", "label" and "log", works too.
        highlight: The name of the method that is to stand out in the plot.
        output: A directory in which to save the result. An interrupted comparison resumes from it.
        device: Where to solve; None is where the channels or the networks are.
        memory: The limit for a chunk of channels, in MiB. On a GPU the default is most of its free memory.
        restart: Discard the unfinished work in ``output``.
        **settings: The keys of a config, such as ``samples``, ``seed``, ``snr_db``, ``metric``, ``versus``,
            ``split``, ``panels``, ``cdf`` and ``complexity``; and for a file the options of ``load_channels``, such as
            ``layout``. ``objective`` is a function or a module to measure; it may also be given as ``metric`` or
            ``x_axis``. ``csi`` and ``digital_csi`` say what the methods know (see ``torchbf.csi``), ``estimates`` may
            be a tensor, and ``impairments`` is a list (see ``torchbf.impairments``). In a sweep, the objective and
            each of ``csi``, ``digital_csi`` and ``impairments`` may be a function of the swept value. ``extras``
            maps names to side information with a row for each sample, which a module gets if its ``forward`` names it.

    Returns:
        The result, which prints as a table and has ``records``, ``plot`` and ``save``.
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError("methods must be a dictionary of beamformers by name, such as {'digital': FullyDigital(2)}")
    check_keys(settings, [*_SETTING_KEYS, *OPTIONS], "compare")
    reading = {key: settings.pop(key) for key in OPTIONS if key in settings}
    for key in ("metric", "x_axis"):
        if callable(settings.get(key)):
            if settings.get("objective") not in (None, settings[key]):
                raise ValueError(
                    f"{key} is an objective, and a comparison has only one; give it as objective or as {key}"
                )
            settings |= {"objective": settings[key], key: "objective"}
    estimates, panels = as_tensor(settings.pop("estimates", None)), _panels(settings.pop("panels", None))
    extras = settings.pop("extras", None)
    swept = None if sweep is None else _long_form(sweep)
    sweeps = [*filter(None, [swept, *(changes.get("sweep") for changes in panels.values())])]
    values = [value for each in sweeps for value in each["values"]] if sweeps else None
    if highlight is not None:
        check_choice("highlight", highlight, methods)
    entries = [{"highlight": name == highlight} | _entry(name, method, values) for name, method in methods.items()]
    if callable(channels):
        given: Any = PerValue({value: _channels(channels(value), reading) for value in _values("channels", values)})
    else:
        given = _channels(channels, reading)
    config = _plain(settings) | _followers(settings, values)
    config |= {"channel": given, "methods": entries, "estimates": estimates, "extras": extras}
    for name, changes in panels.items():
        own = changes["sweep"]["values"] if changes.get("sweep") else (swept or {}).get("values")
        panels[name] = changes | _followers(changes, own)
    if swept is not None:
        config["sweep"] = _with_paths(swept, [config | changes for changes in panels.values()] or [config])
    for name, changes in panels.items():
        merged = config | changes
        changes |= {"sweep": _with_paths(changes["sweep"], [merged])} if changes.get("sweep") else {}
        config.setdefault("panels", {})[name] = {
            path: value for key, value in changes.items() for path in _wherever_it_is(_path(key, given), [merged])
        }
    with contextlib.ExitStack() as stack:
        places = [given.device] if isinstance(given, Tensor | Multipath) else []
        for module in _modules(entries):
            stack.enter_context(evaluating(module))
            if (place := device_of(module)) is not None:
                places.append(place)
                stack.callback(module.to, place)
        chosen = device or next((place for place in places if place.type != "cpu"), "cpu")
        comparison, limit = parse_comparison(config), limit_bytes("memory", memory)
        directory = None if output is None else Path(output)
        result = run_comparison(comparison, directory, choose_device(str(chosen)), limit, restart=restart)
    assert result is not None
    if comparison.points[0].settings.complexity is not None:
        result.complexity()  # now, while the networks have the weights that were compared
    result.outcomes[0].report_levels(comparison.points, say=lambda _: None)
    return result


def _plain(value: Any) -> Any:
    """NumPy's and torch's numbers, ranges and tuples as the values of a config."""
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(member) for key, member in value.items()}
    value = swept_form(value)
    return [*map(_plain, value)] if isinstance(value, list | tuple | range) else value


def _panels(given: Any) -> dict[Any, dict[str, Any]]:
    """What each panel changes, with a sweep of its own in the form of a config."""
    panels = {}
    for name, changes in as_mapping(given or {}, "panels").items():
        own = dict(as_mapping(changes or {}, f"panels.{name}"))
        sweep = {"sweep": _long_form(own.pop("sweep"))} if own.get("sweep") else {}
        tables = {key: as_tensor(own.pop(key)) for key in ("estimates", "extras") if key in own}
        panels[_plain(name)] = _plain(own) | sweep | tables
    return panels


def _long_form(sweep: Mapping[Any, Any]) -> dict[str, Any]:
    if isinstance(sweep, Mapping) and "values" in sweep:
        long = dict(sweep)
    elif isinstance(sweep, Mapping) and len(sweep) == 1:
        ((parameter, values),) = sweep.items()
        long = {"parameter": parameter, "values": values}
    else:
        raise ValueError(f"sweep must give one parameter its values, as in {{'snr_db': [-10, 0, 10]}}, got {sweep!r}")
    values = long.pop("values")
    values = [*map(_plain, values)] if isinstance(values, list | tuple) else _plain(values)
    if not isinstance(values, list):
        raise ValueError(f"the swept values must be a list, got {values!r}")
    members = (member for value in values for member in (value if isinstance(value, list) else [value]))
    if any(callable(member) or isinstance(member, Impairment) for member in members):
        raise ValueError(
            "a function or an object of your own cannot be a swept value; sweep names or numbers, and make the "
            "setting a function of those, as in csi=lambda name: mine[name]"
        )
    return _plain(long) | {"values": values}


def _followers(settings: Mapping[str, Any], values: list[Any] | None) -> dict[str, PerValue]:
    found = {key: _followed(key, settings[key], values) for key in _POSITIONAL_ARGUMENTS if key in settings}
    return {key: own for key, own in found.items() if own is not None}


def _followed(key: str, given: Any, values: list[Any] | None) -> PerValue | None:
    """A setting for each swept value, if it is a function that takes too few arguments to be the setting itself."""
    if isinstance(given, nn.Module) or not callable(given):
        return None
    if _takes(given, _POSITIONAL_ARGUMENTS[key]) or not _takes(given, 1):
        return None
    return PerValue({value: given(value) for value in _values(f"{key} takes one argument, so it", values)})


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind_partial(*[None] * count)
    except (TypeError, ValueError):  # a built-in function shows no signature
        return False
    return True


def _with_paths(sweep: dict[str, Any], configs: list[dict[str, Any]]) -> dict[str, Any]:
    """The sweep with its parameters as a config's paths. One that nothing has is only the label of its values."""
    config, settings = configs[0], [value for config in configs for value in config.values()]
    given, channels, models = sweep.get("parameter") or [], config["channel"], [e["model"] for e in config["methods"]]
    names, solvers = [given] if isinstance(given, str) else given, [*filter(is_open, models)]
    by_value = any(isinstance(own, PerValue) for own in settings) or any(isinstance(m, Mapping) for m in models)

    def is_used(path: str) -> bool:
        argument = path.removeprefix(_OF_METHODS).split(".")[0]
        return not path.startswith(_OF_METHODS) or any(has_argument(solver, argument) for solver in solvers)

    paths = [_path(name, channels) for name in names]
    if by_value and not any(map(is_used, paths)):
        return {"label": LABELS.get(names[0], names[0]) if names else None, **sweep, "parameter": []}
    for name, path in zip(names, paths, strict=True):
        is_for_trained = "." in name and len(solvers) < len(models)
        if not is_used(path) and not is_for_trained:
            known = [*KEYS, *_arguments_of(channels), *(path for solver in solvers for path in _arguments_of(solver))]
            known += [f"{key}.{path}" for key in CALLED for path in _arguments_of(config.get(key))]
            similar = [path for path in known if path.split(".")[-1] == name] or difflib.get_close_matches(name, known)
            hint = f"; did you mean {similar[0]!r}?" if similar else ""
            raise ValueError(
                f"the swept {name!r} is no setting, and no argument of the channel model or a solver{hint}"
            )
    return {**sweep, "parameter": [each for path in paths for each in _wherever_it_is(path, configs)]}


def _wherever_it_is(path: str, configs: list[dict[str, Any]]) -> list[str]:
    """An argument of the objective or of the impairments is set in the comparison's own, and in the solvers'."""
    head, _, argument = path.partition(".")
    if head not in ("objective", "impairments") or not argument:
        return [path]
    of_objectives = path if head == "objective" else f"objective.{path}"
    found = [
        own
        for own in dict.fromkeys((path, of_objectives))
        if any(has_argument(config.get(own.split(".")[0]), own.partition(".")[2]) for config in configs)
    ]
    solvers = filter(is_open, (entry["model"] for entry in configs[0]["methods"]))
    found += [_OF_METHODS + of_objectives] * any(has_argument(solver, of_objectives) for solver in solvers)
    if not found:
        raise ValueError(f"the swept {path!r} is no argument of the comparison's {head}, or of a solver's")
    return found


def _path(name: str, channels: Any) -> str:
    """A setting, or an argument of the channel model or of the solvers, as a config's dotted path."""
    head = str(name).split(".")[0]
    if head in KEYS:
        return name
    prefix = "channel"
    while isinstance(channels, ChannelModel):  # a model of several users holds that of one
        if hasattr(channels, head):
            return f"{prefix}.init_args.{name}"
        prefix, channels = f"{prefix}.init_args.model", getattr(channels, "model", None)
    return _OF_METHODS + name


def _arguments_of(owner: Any) -> list[str]:
    """The dotted paths of an object's arguments, and of theirs."""
    if is_call(owner) or isinstance(owner, list):
        return [path for member in (from_text(owner) if is_call(owner) else owner) for path in _arguments_of(member)]
    if dataclasses.is_dataclass(owner) or isinstance(owner, nn.Module):
        with contextlib.suppress(TypeError):
            given = constructor_arguments(owner)
            return [*given, *(f"{name}.{path}" for name, value in given.items() for path in _arguments_of(value))]
    return []


def _values(what: str, values: list[Any] | None) -> list[Any]:
    if values is None:
        raise ValueError(f"{what} is a function of the swept value, but there is no sweep")
    return values


def _entry(name: str, method: Any, values: list[Any] | None) -> dict[str, Any]:
    entry = dict(method) if isinstance(method, Mapping) and "model" in method else {"model": method}
    model = entry["model"]
    if isinstance(model, type):
        raise TypeError(f"method {name!r} is the class {model.__name__}; give an instance of it")
    if callable(model) and not isinstance(model, nn.Module):
        model = {value: model(value) for value in _values(f"method {name!r}", values)}
    if isinstance(model, Mapping):
        return entry | {"name": str(name), "model": {_plain(key): _model(name, model[key]) for key in model}}
    return entry | {"name": str(name), "model": _model(name, model)}


def _model(name: str, model: Any) -> Any:
    if isinstance(model, list | tuple):
        return [_model(name, member) for member in model]
    if not isinstance(model, nn.Module | str | os.PathLike):
        raise TypeError(f"method {name!r} must be an nn.Module, a pretrained name or a path, got {model!r}")
    return model if isinstance(model, nn.Module) else os.fspath(model)


def _modules(entries: Iterable[Mapping[str, Any]]) -> list[nn.Module]:
    groups = (entry["model"].values() if isinstance(entry["model"], Mapping) else [entry["model"]] for entry in entries)
    members = (
        member for group in groups for model in group for member in (model if isinstance(model, list) else [model])
    )
    return [*dict.fromkeys(member for member in members if isinstance(member, nn.Module))]


def _channels(channels: Any, reading: Mapping[str, Any]) -> Any:
    if isinstance(channels, str | os.PathLike):
        return ChannelFile(os.fspath(channels), **reading)
    if isinstance(channels, ChannelFile):
        return dataclasses.replace(channels, **reading)
    if reading:
        raise ValueError(f"{next(iter(reading))} is for a file; arrange an array with torchbf.as_channel")
    if not isinstance(channels, ChannelModel | Tensor | np.ndarray | Multipath):
        raise TypeError(
            f"channels must be a channel model, a tensor, an array or a file, got {type(channels).__name__}"
        )
    return as_tensor(channels)
