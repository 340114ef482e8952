"""The config of a comparison, checked whole before any work starts. Its keys are in docs/experiments.md."""

from __future__ import annotations

import copy
import dataclasses
import difflib
import functools
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from jsonargparse import ArgumentError, ArgumentParser
from torch import nn

from torchbf.channels import Cell, ChannelModel
from torchbf.checks import check_count, check_level
from torchbf.experiments.scoring import is_multi_user
from torchbf.experiments.sources import ChannelFile, FileSource, ModelSource
from torchbf.networks import open_model
from torchbf.units import link_budget


@dataclass(frozen=True)
class Scheduling:
    """Many slots in each cell, with user priorities.

    Args:
        weights: Equal, inverse to each user's expected rate, or inverse to its average rate so far.
        slots: In each cell.
        reference_snr_db: Power over noise at which expected rates are taken; None is the run's own.
    """

    weights: Literal["equal", "expected-rate", "proportional-fair"] = "equal"
    slots: int = 1
    reference_snr_db: float | None = None


@dataclass(frozen=True)
class Sweep:
    """The swept parameter.

    Args:
        parameter: A dotted path into the config, or several that move together. ``*`` is every list entry.
        values: Its values.
        label: For the axis; None is the parameter's name.
        log: Draw the axis logarithmically.
    """

    parameter: str | list[str]
    values: list[Any]
    label: str | None = None
    log: bool = False


@dataclass(frozen=True)
class Settings:
    """The plain values of a comparison."""

    title: str = ""
    samples: int | None = None
    seed: int = 0
    snr_db: float | None = None
    power_dbm: float | None = None
    noise_dbm: float | None = None
    csi_error_db: float | None = None
    paths: bool = False


@dataclass(frozen=True)
class _MethodOptions:
    name: str | None = None
    model: str | None = None
    tx_antennas: int | None = None
    extra: bool = False


@dataclass(frozen=True)
class Method:
    """One curve: a beamformer, which may use only the first ``tx_antennas``. ``extra`` is beyond the paper."""

    name: str
    beamformer: nn.Module
    tx_antennas: int | None
    extra: bool


@dataclass(frozen=True)
class Point:
    """Everything needed at one value of the sweep, in one panel."""

    panel: str
    value: Any
    settings: Settings
    source: ModelSource | FileSource
    samples: int
    power: float
    noise: float
    scheduling: Scheduling | None
    methods: list[Method]


@dataclass
class Comparison:
    """A checked config: its points, and itself with every default filled in."""

    sweep: Sweep | None
    points: list[Point] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)


_PLAIN_KEYS = [f.name for f in dataclasses.fields(Settings)]
_KEYS = [*_PLAIN_KEYS, "channel", "file", "scheduling", "methods", "sweep", "panels", "quick"]


def parse_comparison(config: Mapping[str, Any], quick: bool = False) -> Comparison:
    """Build every point of a config, or raise an error that names the key at fault."""
    _check_keys(config, _KEYS, "config")
    shortened = _overridden(config, _mapping(config.get("quick") or {}, "quick"))
    _check_keys(shortened, _KEYS, "quick")
    if quick and not config.get("quick"):
        raise ValueError("--quick needs a quick key in the config, such as quick: {samples: 8}")
    config = shortened | {"title": f"{shortened.get('title') or ''} (quick)".strip()} if quick else config
    builder = _Builder()
    sweep, _ = builder.build(Sweep | None, config.get("sweep"), "sweep")
    if sweep is not None and not (sweep.values and sweep.parameter):
        raise ValueError("sweep needs a parameter and at least one value")
    comparison = Comparison(sweep)
    swept = [] if sweep is None else [sweep.parameter] if isinstance(sweep.parameter, str) else sweep.parameter
    given = _mapping(config.get("panels") or {"": {}}, "panels")
    panels = {name: _mapping(changes or {}, f"panels.{name}") for name, changes in given.items()}
    # The resolved values are those of the first panel, so what it changes must not leak into the others.
    if len({frozenset(changes) for changes in panels.values()}) > 1:
        raise ValueError("every panel must set the same keys")
    for panel, changes in panels.items():
        if clash := changes.keys() & swept:
            raise ValueError(f"panels.{panel} sets {clash.pop()!r}, which the sweep sets too")
        for value in [None] if sweep is None else sweep.values:
            variant = _overridden(config, {**changes, **dict.fromkeys(swept, value)})
            point, resolved = builder.point(variant, str(panel), value)
            comparison.points.append(point)
            comparison.resolved = comparison.resolved or resolved
    if len({len(point.methods) for point in comparison.points}) > 1:
        raise ValueError("panels and sweep must not change the number of methods")
    comparison.resolved |= {"sweep": sweep and dataclasses.asdict(sweep), "panels": config.get("panels")}
    return comparison


class _Builder:
    """Turns plain values into objects by their constructors' type hints, each distinct one once."""

    def __init__(self) -> None:
        self._built: dict[str, tuple[Any, Any]] = {}
        self._open = functools.cache(FileSource)

    def build(self, kind: Any, value: Any, where: str) -> tuple[Any, Any]:
        """The object, and the plain value with its defaults filled in."""
        key = f"{kind}{json.dumps(value, default=str)}"
        if key not in self._built:
            self._built[key] = _build(kind, value, where)
        return self._built[key]

    def point(self, config: Mapping[str, Any], panel: str, value: Any) -> tuple[Point, dict[str, Any]]:
        _check_keys(config, _KEYS, "config")
        settings, plain = self.build(Settings, {key: config[key] for key in _PLAIN_KEYS if key in config}, "")
        resolved = dict(plain)
        model, resolved["channel"] = self.build(ChannelModel | None, config.get("channel"), "channel")
        file, resolved["file"] = self.build(ChannelFile | None, config.get("file"), "file")
        scheduling, resolved["scheduling"] = self.build(Scheduling | None, config.get("scheduling"), "scheduling")
        if (model is None) == (file is None):
            raise ValueError("config needs either channel (a model) or file, and not both")
        source: ModelSource | FileSource
        if file is None:
            source = ModelSource(
                model, 100 if settings.samples is None else settings.samples, settings.seed, as_paths=True
            )
        else:
            source = self._open(file)
        samples = source.shape[0] if settings.samples is None else check_count("samples", settings.samples)
        if samples > source.shape[0]:
            raise ValueError(f"samples is {samples}, but {source} has {source.shape[0]}")
        if not isinstance(config.get("methods"), list) or not config["methods"]:
            raise ValueError("config needs methods, a list of at least one beamformer")
        built = [self._method(entry, f"methods.{index}") for index, entry in enumerate(config["methods"])]
        resolved["methods"] = [entry for _, entry in built]
        if isinstance(model, Cell) and settings.snr_db is None and settings.power_dbm is None:
            raise ValueError(
                "a Cell has path loss, so config needs snr_db (the paper's is 94), or power_dbm and noise_dbm"
            )
        budget = link_budget(settings.snr_db, settings.power_dbm, settings.noise_dbm)
        point = Point(panel, value, settings, source, samples, *budget, scheduling, [method for method, _ in built])
        _check_point(point)
        return point, resolved

    def _method(self, entry: Any, where: str) -> tuple[Method, dict[str, Any]]:
        option_keys = [f.name for f in dataclasses.fields(_MethodOptions)]
        _check_keys(_mapping(entry, where), [*option_keys, "class_path", "init_args"], where)
        options, resolved = self.build(_MethodOptions, {key: entry[key] for key in option_keys if key in entry}, where)
        recipe = {key: value for key, value in entry.items() if key not in option_keys}
        if ("class_path" in recipe) == (options.model is not None) or (options.model is not None and recipe):
            raise ValueError(f"{where} needs either class_path (with init_args) or model, and not both")
        if options.model is None:
            beamformer, recipe = self.build(nn.Module, recipe, where)
        else:
            beamformer = open_model(options.model)
        name = options.name or options.model or type(beamformer).__name__
        return Method(name, beamformer.eval(), options.tx_antennas, options.extra), {**resolved, "name": name, **recipe}


def _check_point(point: Point) -> None:
    names = [method.name for method in point.methods]
    has_paths = isinstance(point.source, ModelSource) and point.settings.csi_error_db is None
    if point.settings.paths and not has_paths:
        raise ValueError("paths: true needs a channel model, and no csi_error_db")
    if point.settings.csi_error_db is not None:
        check_level("csi_error_db", point.settings.csi_error_db)
    if point.scheduling is not None:
        check_count("scheduling.slots", point.scheduling.slots)
        if not isinstance(getattr(point.source, "model", None), Cell):
            raise ValueError("scheduling needs a channel of class torchbf.Cell")
    rx, tx = point.source.shape[-2:]
    for method in point.methods:
        try:
            if names.count(method.name) > 1:
                raise ValueError("the name is used twice")
            if method.tx_antennas is not None and not 0 < method.tx_antennas <= tx:
                raise ValueError(f"tx_antennas must be between 1 and {tx}, got {method.tx_antennas}")
            if getattr(method.beamformer, "needs_paths", False) and not (has_paths and method.tx_antennas is None):
                raise ValueError("it needs the paths of a channel model, without csi_error_db or tx_antennas")
            if point.scheduling is not None and not is_multi_user(method.beamformer):
                raise ValueError("scheduling needs a multi-user beamformer")
            getattr(method.beamformer, "check_sizes", lambda *_: None)(rx, method.tx_antennas or tx)
        except ValueError as error:
            raise ValueError(f"method {method.name!r}: {error}") from None


def _build(kind: Any, value: Any, where: str) -> tuple[Any, Any]:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=kind)
    try:
        parsed = parser.parse_object({"value": value})
        # An untrained network gets the same random weights in every process and every resumed run.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            built = parser.instantiate(parsed).get("value")
        return built, json.loads(parser.dump(parsed, format="json")).get("value")
    except (ArgumentError, TypeError, ValueError) as error:
        raise ValueError(f"{where or 'config'}: {_essence(str(error))}") from None


def _essence(message: str) -> str:
    """Of jsonargparse's report on every type that it tried, the lines that say what is wrong."""
    lines = [line.strip(" -:") for line in message.splitlines()]
    noise = (
        'Parser key "value"$|Does not validate|Subtypes|Errors|Given value type|Problem with given class_path'
        "|Expected a <class 'NoneType'>"
    )
    useful = dict.fromkeys(line for line in lines if line and not re.match(noise, line))
    return re.sub(r"(?<=['\"])value\.", "", "; ".join(useful))[:400]


def _mapping(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{where} must hold 'key: value' pairs, got {value!r}")
    return value


def _check_keys(config: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in config:
        if key not in known:
            similar = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {similar[0]!r}?" if similar else f"the keys are {', '.join(known)}"
            raise ValueError(f"{where} has the unknown key {key!r}; {hint}")


def _overridden(config: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted path set. It goes through JSON, so that YAML's aliases come apart."""
    result = json.loads(json.dumps(config))
    for path, value in changes.items():
        _assign(result, str(path).split("."), value, str(path))
    return result


def _assign(node: Any, keys: list[str], value: Any, path: str) -> None:
    key, rest = keys[0], keys[1:]
    places: list[Any] = [key]
    if isinstance(node, list):
        places = [index for index in range(len(node)) if key in ("*", str(index))]
        if key == "*" and rest[:1] == ["init_args"]:  # a saved model has none
            places = [index for index in places if not _mapping(node[index], path).get("model")]
    if not places or not isinstance(node, list | dict):
        raise ValueError(f"the path {path!r} leads nowhere at {key!r}")
    for place in places:
        if not rest:
            node[place] = copy.deepcopy(value)
            continue
        if isinstance(node, dict) and node.get(place) is None:
            node[place] = {}
        _assign(node[place], rest, value, path)
