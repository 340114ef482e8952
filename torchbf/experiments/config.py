"""Building a comparison from its config, checked whole before any work starts."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import json
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser
from torch import nn

from torchbf.channels import Cell, ChannelModel
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_count, check_level
from torchbf.experiments.schema import (
    KEYS,
    PLAIN_KEYS,
    Comparison,
    Method,
    MethodOptions,
    Point,
    Scheduling,
    Settings,
    Sweep,
)
from torchbf.experiments.sweeps import as_mapping, expand, overridden
from torchbf.jobs.scoring import settle_kind
from torchbf.jobs.sources import ChannelFile, FileSource, ModelSource
from torchbf.networks import open_model
from torchbf.units import link_budget


def parse_comparison(config: Mapping[str, Any], quick: bool = False) -> Comparison:
    """Build every point of a config, or raise an error that names the key at fault."""
    _check_keys(config, KEYS, "config")
    shortened = overridden(config, as_mapping(config.get("quick") or {}, "quick"))
    _check_keys(shortened, KEYS, "quick")
    if quick and not config.get("quick"):
        raise ValueError("--quick needs a quick key in the config, such as quick: {samples: 8}")
    config = shortened | {"title": f"{shortened.get('title') or ''} (quick)".strip()} if quick else config
    builder = _Builder()
    sweep, _ = builder.build(Sweep | None, config.get("sweep"), "sweep")
    comparison = Comparison(sweep)
    for panel, value, variant in expand(config, sweep):
        point, resolved = builder.point(variant, panel, value)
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
        _check_keys(config, KEYS, "config")
        settings, plain = self.build(Settings, {key: config[key] for key in PLAIN_KEYS if key in config}, "")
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
        resolved["methods"] = [entry for *_, entry in built]
        if isinstance(model, Cell) and settings.snr_db is None and settings.power_dbm is None:
            raise ValueError(
                "a Cell has path loss, so config needs snr_db (the paper's is 94), or power_dbm and noise_dbm"
            )
        budget = link_budget(settings.snr_db, settings.power_dbm, settings.noise_dbm)
        point = Point(panel, value, settings, source, samples, *budget, scheduling, [])
        _check_point(point)
        for options, beamformer, _ in built:
            point.methods.append(_checked_method(point, options, beamformer))
        if len({method.kind for method in point.methods}) > 1:
            warnings.warn(
                "single-user methods take the channel's rows as one receiver's antennas, and multi-user ones as "
                "separate users, so these rates are not for the same link",
                stacklevel=1,
            )
        return point, resolved

    def _method(self, entry: Any, where: str) -> tuple[MethodOptions, nn.Module, dict[str, Any]]:
        option_keys = [f.name for f in dataclasses.fields(MethodOptions)]
        _check_keys(as_mapping(entry, where), [*option_keys, "class_path", "init_args"], where)
        options, resolved = self.build(MethodOptions, {key: entry[key] for key in option_keys if key in entry}, where)
        recipe = {key: value for key, value in entry.items() if key not in option_keys}
        if ("class_path" in recipe) == (options.model is not None) or (options.model is not None and recipe):
            raise ValueError(f"{where} needs either class_path (with init_args) or model, and not both")
        if options.model is None:
            beamformer, recipe = self.build(nn.Module, recipe, where)
        else:
            beamformer = open_model(options.model)
        name = options.name or options.model or type(beamformer).__name__
        return dataclasses.replace(options, name=name), beamformer.eval(), {**resolved, "name": name, **recipe}


def _check_point(point: Point) -> None:
    if point.settings.paths and not _has_paths(point):
        raise ValueError("paths: true needs a channel model, and no csi_error_db")
    if point.settings.csi_error_db is not None:
        check_level("csi_error_db", point.settings.csi_error_db)
    if point.scheduling is not None:
        check_count("scheduling.slots", point.scheduling.slots)
        if not isinstance(getattr(point.source, "model", None), Cell):
            raise ValueError("scheduling needs a channel of class torchbf.Cell")


def _has_paths(point: Point) -> bool:
    return isinstance(point.source, ModelSource) and point.settings.csi_error_db is None


def _checked_method(point: Point, options: MethodOptions, beamformer: nn.Module) -> Method:
    """The method, once it is known to fit the point's channels."""
    rx, tx = point.source.shape[-2:]
    needs_paths = getattr(beamformer, "needs_paths", False)

    def example() -> Channel:
        sample = point.source.read(0, 1)
        return sample if needs_paths else dense(sample)[..., : options.tx_antennas]

    try:
        if any(method.name == options.name for method in point.methods):
            raise ValueError("the name is used twice")
        if options.tx_antennas is not None and not 0 < options.tx_antennas <= tx:
            raise ValueError(f"tx_antennas must be between 1 and {tx}, got {options.tx_antennas}")
        if needs_paths and not (_has_paths(point) and options.tx_antennas is None):
            raise ValueError("it needs the paths of a channel model, without csi_error_db or tx_antennas")
        getattr(beamformer, "check_sizes", lambda *_: None)(rx, options.tx_antennas or tx)
        kind = settle_kind(beamformer, point.source.kind, example, point.power, point.noise)
    except ValueError as error:
        raise ValueError(f"method {options.name!r}: {error}") from None
    return Method(str(options.name), beamformer, options.tx_antennas, options.extra, kind)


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


def _check_keys(config: Mapping[str, Any], known: Collection[str], where: str) -> None:
    for key in config:
        if key not in known:
            similar = difflib.get_close_matches(str(key), known, 1)
            hint = f"did you mean {similar[0]!r}?" if similar else f"the keys are {', '.join(known)}"
            raise ValueError(f"{where} has the unknown key {key!r}; {hint}")
