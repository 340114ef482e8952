"""Building a comparison from its config, checked whole before any work starts."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from torch import Tensor, nn

from torchbf import kernels
from torchbf.channels import ChannelModel, Multipath
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_choice, check_count
from torchbf.experiments.callables import build_condition, build_objective
from torchbf.experiments.conflicts import check_extras, check_heeded, check_inputs, check_method, check_point
from torchbf.experiments.equipment import equipment_of
from torchbf.experiments.fits import warn_of_fits
from torchbf.experiments.objects import PerValue, plain_channel, plain_extras, plain_method, plain_panels
from torchbf.experiments.overrides import is_solver, overridden
from torchbf.experiments.parsing import build, check_keys
from torchbf.experiments.remarks import differing_stages
from torchbf.experiments.schema import (
    KEYS,
    PLAIN_KEYS,
    Comparison,
    Method,
    MethodOptions,
    Point,
    Scheduling,
    Settings,
    Style,
    Sweep,
)
from torchbf.experiments.sweeps import as_mapping, is_number, panel_changes, swept_paths
from torchbf.experiments.trained import own_point
from torchbf.jobs.conditions import CALLED, Conditions
from torchbf.jobs.estimates import EstimateFile, open_estimates
from torchbf.jobs.extras import of_selection, open_extras
from torchbf.jobs.knowledge import with_error
from torchbf.jobs.needs import check_beamformer_fits, check_channel_fits
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.running import settle_kind, try_beamformer
from torchbf.jobs.samples import Samples
from torchbf.jobs.sources import ChannelFile, FileSource, ModelSource, Source
from torchbf.jobs.splits import Selection, Split, held_out
from torchbf.jobs.tensor_source import TensorSource
from torchbf.jobs.weights import UserWeights, warn_if_unweighted
from torchbf.networks import open_model
from torchbf.traits import traits_of
from torchbf.units import link_budget

_ANTENNAS = ("num_tx", "num_rx", "tx_antennas")


def parse_comparison(config: Mapping[str, Any], quick: bool = False) -> Comparison:
    """Build every point of a config, or raise an error that names the key at fault."""
    check_keys(config, KEYS, "config")
    shortened = overridden(config, as_mapping(config.get("quick") or {}, "quick"))
    check_keys(shortened, KEYS, "quick")
    if quick and not config.get("quick"):
        raise ValueError("--quick needs a quick key in the config, such as quick: {samples: 8}")
    config = shortened | {"title": f"{shortened.get('title') or ''} (quick)".strip()} if quick else config
    panels, backend = panel_changes(config), config.get("backend") or "auto"
    sweeps = {name: _sweep_of(config, name, changes) for name, changes in panels.items()}
    changed = [path for name, changes in panels.items() for path in (*swept_paths(sweeps[name]), *changes)]
    if "backend" in changed:
        raise ValueError(
            "backend holds for the whole comparison, so neither the sweep nor a panel can change it; "
            "a solver's own is methods.*.init_args.backend"
        )
    builder = _Builder(config)
    with kernels.default_backend(backend), _each_warning_once():
        points = [point for name, changes in panels.items() for point in builder.panel(name, changes, sweeps[name])]
    check_heeded(points)
    check_extras(points)
    with _each_warning_once():
        warn_of_fits(points, [*changed, *["channel"] * isinstance(config.get("channel"), PerValue)])
    sweep, _ = build(Sweep | None, config.get("sweep"), "sweep")
    resolved = {"sweep": sweep and dataclasses.asdict(sweep), "panels": plain_panels(config.get("panels"))}
    return Comparison(points, builder.resolved | resolved, backend)


def _sweep_of(config: Mapping[str, Any], panel: str, changes: Mapping[str, Any]) -> Sweep | None:
    """The config's sweep, with whatever the panel changes in it."""
    own = {path: value for path, value in changes.items() if str(path).split(".")[0] == "sweep"}
    given = overridden({"sweep": config.get("sweep")}, own)["sweep"]
    sweep, _ = build(Sweep | None, copy.deepcopy(given), "sweep")
    if sweep is not None and not sweep.parameter:  # they are only names, so "true" stays a word
        sweep = dataclasses.replace(sweep, values=[*given["values"]])
    if sweep is not None and not (sweep.values and (sweep.parameter or _chooses_by_value(config))):
        raise ValueError("sweep needs a parameter and at least one value")
    if clash := changes.keys() & swept_paths(sweep):
        raise ValueError(f"panels.{panel} sets {clash.pop()!r}, which the sweep sets too")
    return sweep


def _chooses_by_value(config: Mapping[str, Any]) -> bool:
    methods = config.get("methods") if isinstance(config.get("methods"), list) else []
    models = [entry.get("model") for entry in methods or [] if isinstance(entry, Mapping)]
    settings = [value for own in (config, *panel_changes(config).values()) for value in own.values()]
    return any(isinstance(value, PerValue) for value in settings) or any(isinstance(model, Mapping) for model in models)


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every point would repeat what there is to say about a method."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in {str(entry.message): entry for entry in caught}.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


class _Entry(NamedTuple):
    """A method as the config gives it. It has no beamformer where it has none for the swept value."""

    options: MethodOptions
    beamformer: nn.Module | None
    trained: bool
    resolved: dict[str, Any]
    seeds: tuple[nn.Module, ...] = ()


class _Builder:
    """Makes the points. Each distinct object is built once."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self.config = config
        self.sweep: Sweep | None = None
        self.resolved: dict[str, Any] = {}
        self._built: dict[str, tuple[Any, Any]] = {}
        self._open_file, self._open_model = functools.cache(FileSource), functools.cache(open_model)
        self._open_estimates: Callable[..., Source] = functools.cache(open_estimates)
        self._own_values: list[Any] = []

    def panel(self, name: str, changes: Mapping[str, Any], sweep: Sweep | None) -> list[Point]:
        """A point for each swept value, and one for each trained model whose own value is not among them."""
        self.sweep, self._own_values, values = sweep, [], [None] if sweep is None else sweep.values
        points = [self._point(name, changes, value) for value in values]
        for value in dict.fromkeys(own for own in self._own_values if own not in values):
            points.append(self._point(name, changes, value, own_only=True))
            points.sort(key=lambda point: point.value)
        return [point for point in points if point.methods]

    def _build(self, kind: Any, value: Any, where: str) -> tuple[Any, Any]:
        key = f"{kind}{json.dumps(value, default=str)}"
        if key not in self._built:
            self._built[key] = build(kind, value, where)
        return self._built[key]

    def _point(self, panel: str, changes: Mapping[str, Any], value: Any, own_only: bool = False) -> Point:
        paths = [path for path in swept_paths(self.sweep) if not (own_only and path.startswith("methods."))]
        config = overridden(self.config, {**changes, **dict.fromkeys(paths, value)})
        check_keys(config, KEYS, "config")
        settings, resolved = self._settings(config, value)
        source, split = self._source(config, value, settings, resolved)
        scheduling, resolved["scheduling"] = self._build(Scheduling | None, config.get("scheduling"), "scheduling")
        entries = self._entries(config, value, own_only)
        resolved["methods"] = [entry.resolved for entry in entries]
        self.resolved = self.resolved or resolved
        if len(entries) != len(self.resolved["methods"]):
            raise ValueError("panels and sweep must not change the number of methods")
        names = [str(entry.options.name) for entry in entries]
        present = {name: e.beamformer for name, e in zip(names, entries, strict=True) if e.beamformer is not None}
        present |= {
            f"{e.options.name}[{place}]": model for e in entries for place, model in enumerate(e.seeds) if place
        }
        estimates = self._estimates(config.get("estimates"), source, resolved)
        extras, resolved["extras"] = open_extras(config.get("extras"), source), plain_extras(config.get("extras"))
        source = held_out(source, split, present, "split: test")
        if estimates is not None and isinstance(source, Selection):
            estimates = Selection(estimates, source.numbers, source.part)
        samples = source.shape[0] if settings.samples is None else check_count("samples", settings.samples)
        if samples > source.shape[0]:
            raise ValueError(f"samples is {samples}, but {source} has {source.shape[0]}")
        conditions = self._conditions(config, value, settings, resolved)
        point = Point(
            panel=panel,
            sweep=self.sweep,
            value=value,
            settings=settings,
            conditions=dataclasses.replace(conditions, estimates=estimates, extras=of_selection(extras, source)),
            source=source,
            samples=samples,
            scheduling=scheduling,
            methods=[],
            versus=0 if settings.versus is None else names.index(check_choice("versus", settings.versus, names)),
        )
        check_point(point)
        for index, entry in enumerate(entries):
            try:
                if names.count(names[index]) > 1:
                    raise ValueError("the name is used twice")
                each = [entry._replace(beamformer=model) for model in entry.seeds] or [entry]
                runs = [self._method(point, index, one, changes, own_only) for one in each]
                point.methods.extend(_joined(runs) if entry.seeds else runs[0])
            except ValueError as error:
                raise ValueError(f"method {names[index]!r}: {error}") from None
        _warn_of_unequal_terms(point)
        if settings.weights is None or not point.methods:
            return point
        weights = UserWeights.checked(settings.weights, point.methods[0].kind, source.shape)
        return dataclasses.replace(point, conditions=dataclasses.replace(point.conditions, weights=weights))

    @staticmethod
    def _conditions(config: Mapping[str, Any], value: Any, settings: Settings, resolved: dict[str, Any]) -> Conditions:
        """All but the tables that follow the split, and the weights, which need the methods' kind of link."""
        power, noise = link_budget(settings.snr_db, settings.power_dbm, settings.noise_dbm)
        called = {}
        for name in CALLED:
            builder = functools.partial(build_condition, name)
            called[name], resolved[name] = _for_value(builder, config.get(name), value, name)
        return Conditions(
            power=power,
            noise=noise,
            seed=settings.seed,
            pilots=PilotSettings(settings.pilot_snr_db, settings.coherence_symbols),
            keep_paths=settings.paths,
            **called | {"csi": with_error(called["csi"], settings.csi_error_db)},
        )

    def _estimates(self, given: Any, source: Source, resolved: dict[str, Any]) -> Source | None:
        if isinstance(given, Tensor | Multipath):
            resolved["estimates"] = plain_channel(given)
            return open_estimates(given, source)
        given = dataclasses.asdict(given) if isinstance(given, EstimateFile) else given
        given = {"path": os.fspath(given)} if isinstance(given, str | os.PathLike) else given
        file, resolved["estimates"] = self._build(EstimateFile | None, given, "estimates")
        return None if file is None else self._open_estimates(file, source)

    def _settings(self, config: Mapping[str, Any], value: Any) -> tuple[Settings, dict[str, Any]]:
        """An objective is the metric, unless another is chosen or it is on the other axis."""
        given = {key: config[key] for key in PLAIN_KEYS if config.get(key) is not None}
        for key in given.keys() & {"cdf", "complexity"}:
            if not isinstance(given[key], bool | Mapping):
                raise ValueError(f"{key} must be true, or 'key: value' pairs such as {{value: 10}}, got {given[key]!r}")
            given[key] = {True: {}, False: None}[given[key]] if isinstance(given[key], bool) else given[key]
        objective, written = None, None
        if config.get("objective") is not None:
            objective, written = _for_value(build_objective, config["objective"], value, "objective")
            given = given if given.get("x_axis") == "objective" else {"metric": "objective"} | given
        settings, plain = self._build(Settings, given, "")
        return dataclasses.replace(settings, objective=objective), plain | {"objective": written}

    def _source(
        self, config: Mapping[str, Any], value: Any, settings: Settings, resolved: dict[str, Any]
    ) -> tuple[Source, Split | None]:
        given, file, split = config.get("channel"), config.get("file"), config.get("split")
        if isinstance(file, Mapping) and "split" in file:
            file, split = {key: setting for key, setting in file.items() if key != "split"}, file["split"]
        given = given[value] if isinstance(given, PerValue) else given
        if isinstance(given, ChannelFile):
            file, given = dataclasses.asdict(given), None
        if isinstance(given, ChannelModel | Tensor | Multipath):
            resolved["channel"] = plain_channel(given)
        else:
            given, resolved["channel"] = self._build(ChannelModel | None, given, "channel")
        file, resolved["file"] = self._build(ChannelFile | None, file, "file")
        if (given is None) == (file is None):
            raise ValueError("config needs either channel (a model) or file, and not both")
        split, resolved["split"] = self._build(
            Split | None, {"part": split} if isinstance(split, str) else split, "split"
        )
        if not isinstance(given, ChannelModel):
            return self._open_file(file) if given is None else TensorSource(given), split
        samples = 100 if settings.samples is None else settings.samples
        return ModelSource(given, samples, settings.seed, as_paths=True), split

    def _entries(self, config: Mapping[str, Any], value: Any, own_only: bool) -> list[_Entry]:
        if not isinstance(config.get("methods"), list) or not config["methods"]:
            raise ValueError("config needs methods, a list of at least one beamformer")
        option_keys, entries = [field.name for field in dataclasses.fields(MethodOptions)], []
        for index, entry in enumerate(config["methods"]):
            where = f"methods.{index}"
            check_keys(as_mapping(entry, where), [*option_keys, "model", "class_path", "init_args"], where)
            options, resolved = self._build(MethodOptions, {k: entry[k] for k in option_keys if k in entry}, where)
            recipe, model = {k: entry[k] for k in ("class_path", "init_args") if entry.get(k)}, entry.get("model")
            if ("class_path" in recipe) == (model is not None) or (model is not None and recipe):
                raise ValueError(f"{where} needs either class_path (with init_args) or model, and not both")
            seeds: tuple[nn.Module, ...] = ()
            if model is not None:
                chosen, recipe = self._chosen(model, value, where), plain_method(model)
                opened = [self._opened(one, where) for one in (chosen if isinstance(chosen, list) else [chosen])]
                beamformer, seeds = (None, ()) if chosen is None else (opened[0], (*opened,) * isinstance(chosen, list))
                name = next(iter(model.values())) if isinstance(model, Mapping) else model
                name = name[0] if isinstance(name, list) else name
            elif own_only:  # without the swept argument, it may not be possible to build it
                beamformer, name = None, self.resolved["methods"][index]["name"]
            else:
                beamformer, recipe = self._build(nn.Module, recipe, where)
                name = beamformer
            name = options.name or (name if isinstance(name, str) else type(name).__name__)
            trained = isinstance(model, str | nn.Module | list) and not is_solver(model)
            options = dataclasses.replace(options, name=name)
            entries.append(_Entry(options, beamformer, trained, {**resolved, "name": name, **recipe}, seeds))
        return entries

    def _chosen(self, model: Any, value: Any, where: str) -> Any:
        """A method's ``model`` at a swept value: a name, a path, a module, a list of those, or None."""
        if isinstance(model, Mapping):
            values = [] if self.sweep is None else self.sweep.values
            if not model or any(key not in values for key in model if not is_number(key)) or not values:
                raise ValueError(f"{where}.model must map swept values {values} to models, got {[*model]}")
            if not any(key in values for key in model):
                raise ValueError(f"{where}.model has models for {[*model]}, and the sweep has the values {values}")
            model = next((chosen for key, chosen in model.items() if key == value), None)
        if isinstance(model, list) and (not model or None in model or len({*map(_identity, model)}) < len(model)):
            raise ValueError(f"{where}.model must list one or more different models, one for each seed")
        return model

    def _opened(self, model: Any, where: str) -> Any:
        if not (model is None or isinstance(model, str | nn.Module)):
            raise ValueError(f"{where}.model must be a pretrained name or a model's path, got {model!r}")
        return self._open_model(model) if isinstance(model, str) else model

    def _method(
        self, point: Point, index: int, entry: _Entry, changes: Mapping[str, Any], own_only: bool
    ) -> list[Method]:
        """The method, once it is known to fit the point's channels; or nothing, if it does not run at this point."""
        options, beamformer, name, values = entry.options, entry.beamformer, str(entry.options.name), None
        if beamformer is None:
            return []
        needs_paths = traits_of(beamformer.eval()).needs_paths
        check_inputs(point, needs_paths, options.tx_antennas)
        point.conditions.check(beamformer, point.source)
        rx, tx = point.source.shape[-2], options.tx_antennas or point.source.shape[-1]
        if any(path.endswith(_ANTENNAS) for path in (*swept_paths(self.sweep), *map(str, changes))):
            beamformer = _sized_for(beamformer, rx, tx).eval()

        def example() -> Channel:
            sample = Samples(channel=point.source.read(0, 1), power=power).first_antennas(tx).channel
            return sample if needs_paths else dense(sample)

        shape = (*point.source.shape[:-1], tx)
        power, noise = point.conditions.power, point.conditions.noise
        if not needs_paths:
            check_channel_fits(shape, point.source.dtype)
        check_beamformer_fits(beamformer, shape, point.source.dtype)
        if entry.trained:
            design = functools.partial(try_beamformer, beamformer, example, power, noise, point.conditions.extras)
            name, values = own_point(name, beamformer, design, self.sweep, changes)
            self._own_values += values or []
        if own_only if values is None else point.value not in values:
            return []
        traits_of(beamformer).check_sizes(rx, tx)
        kind = settle_kind(beamformer, point.source.kind, example, power, noise, point.conditions.extras)
        _check_style(options.style)
        keys: dict[str, Any] = vars(options) | {"name": name}
        method = Method(**keys, beamformer=beamformer, kind=kind, index=index)
        check_method(point, method)
        if point.settings.weights is not None:
            UserWeights.checked(point.settings.weights, kind, point.source.shape)
        if point.settings.weights is not None or getattr(point.scheduling, "weights", "equal") != "equal":
            warn_if_unweighted(name, beamformer)
        return [dataclasses.replace(method, equipment=equipment_of(point, method, example))]


def _identity(model: Any) -> str | int:
    return model if isinstance(model, str) else id(model)


def _joined(runs: list[list[Method]]) -> list[Method]:
    """One method from those of its seeds, or nothing at a point where they do not run."""
    outlines = [[(method.name, method.kind, method.equipment) for method in run] for run in runs]
    if any(outline != outlines[0] for outline in outlines):
        raise ValueError("a list is one method with several seeds, but these differ in their hardware; name each")
    return [dataclasses.replace(first, seeds=tuple(run[0].beamformer for run in runs)) for first in runs[0]]


def _for_value(build: Callable[..., tuple[Any, Any]], given: Any, value: Any, where: str) -> tuple[Any, Any]:
    """An object and its plain value. No config can hold one that follows the swept value."""
    if isinstance(given, PerValue):
        return build(given[value], where)[0], "a function of the swept value, given in Python"
    return build(given, where)


def _sized_for(beamformer: nn.Module, rx: int, tx: int) -> nn.Module:
    """A pilot-limited solver whose sounding has followed the swept antennas."""
    if (sounding := traits_of(beamformer).sounding) is None or not is_solver(beamformer):
        return beamformer
    sizes = {"antennas": tx, "rx_antennas": rx}
    changes = {f"it.sounding.{name}": n for name, n in sizes.items() if getattr(sounding, name) not in (None, n)}
    return overridden({"it": beamformer}, changes)["it"]


def _warn_of_unequal_terms(point: Point) -> None:
    if len({method.kind for method in point.methods}) > 1:
        warnings.warn(
            "single-user methods take the channel's rows as one receiver's antennas, and multi-user ones as "
            "separate users, so these rates are not for the same link",
            stacklevel=1,
        )
    # Elsewhere the user has chosen the stage, and the remark below the table is enough.
    if any(traits_of(method.beamformer).sounding for method in point.methods) and (
        remark := differing_stages(point.methods)
    ):
        warnings.warn(f"{remark} The argument digital= chooses a method's stage.", stacklevel=1)


def _check_style(style: Style | None) -> None:
    if style is not None:
        if style.color is not None and not is_color_like(style.color):
            raise ValueError(f"style.color must be a name or a code such as '#0072b2', got {style.color!r}")
        Line2D([], [], marker=style.marker, linestyle=style.linestyle)  # type: ignore[arg-type]
