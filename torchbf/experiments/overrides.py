"""Setting a config's dotted paths, as a sweep, a panel and ``--quick`` do.

A config from Python may hold objects. A path that leads into one has it built again with that argument changed. An
object and its recipe, with ``class_path`` and ``init_args``, are treated alike: the class says which arguments it
has, and to which of them it passes the others on.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import nn

from torchbf.arguments import Adjustable, constructor_arguments
from torchbf.calls import from_text, is_call
from torchbf.impairments import Impairment
from torchbf.jobs.conditions import CALLED
from torchbf.traits import traits_of

_OF_THE_RECIPE = ("class_path", "init_args", "dict_kwargs")
_HARDWARE = ("tx", "rx", "sounding")  # which a trained model has, though perhaps under no such name


def has_weights(module: nn.Module) -> bool:
    """Whether building a module again would lose something. Fixed pilots follow from their arguments."""
    if isinstance(module, Adjustable) and (said := module._has_weights()) is not None:
        return said
    if traits_of(module).sounding is not None:
        return any(True for _ in module.parameters())
    return bool(module.state_dict())


def is_solver(model: Any) -> bool:
    """Whether a method's ``model`` is an object that can be built again with other arguments."""
    return isinstance(model, nn.Module) and not has_weights(model)


def is_open(model: Any) -> bool:
    """Whether any of a module's arguments can be set, though it may be built again around trained parts."""
    return (isinstance(model, Adjustable) and model._keeps_parts) or is_solver(model)


def sets_itself(model: Any, argument: str) -> bool:
    """Whether a dotted argument of a module with trained parts is one of its own, which can be set."""
    head = argument.split(".")[0]
    return is_open(model) and head in _parameters(type(model)) and head not in model._wrapped


def has_argument(node: Any, argument: str) -> bool:
    """Whether an object, a recipe or a list of them has a place for this dotted argument."""
    return bool(_places(node, argument.split(".")))


def overridden(config: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with each dotted path set. YAML's aliases come apart in it."""
    result = _rebuilt(dict(config))
    for path, value in changes.items():
        keys, change = str(path).split("."), _Change(str(path), value)
        if keys[0] == "methods" and len(keys) > 2 and isinstance(result.get("methods"), list):
            change.set_in_methods(result["methods"], keys[1], keys[2:])
        elif keys[0] in CALLED and keys[1:2] not in ([], ["class_path"]) and not result.get(keys[0]):
            raise ValueError(f"{path} is an argument of {keys[0]}, which is not set; give it too, with any such value")
        else:
            change.set(result, keys)
    return _rebuilt(result)


class _Arguments(dict[str, Any]):
    """The constructor arguments of an object, while they are being changed."""

    def __init__(self, original: Any) -> None:
        self.kind = type(original)
        self.build: Callable[..., Any] = self.kind
        if isinstance(original, functools.partial):
            given, self.build = original.keywords, functools.partial(functools.partial, original.func, *original.args)
        else:
            given = (isinstance(original, Adjustable) and original._arguments()) or constructor_arguments(original)
        super().__init__(_rebuilt(dict(given)))


def _rebuilt(node: Any) -> Any:
    """A copy of the plain containers, in which changed arguments have become their object again."""
    if isinstance(node, _Arguments):
        return node.build(**_rebuilt(dict(node)))
    if type(node) is dict:
        return {key: _rebuilt(value) for key, value in node.items()}
    return [_rebuilt(value) for value in node] if type(node) is list else node


@dataclasses.dataclass(frozen=True)
class _Change:
    path: str
    value: Any

    def set_in_methods(self, methods: list[Any], which: str, keys: list[str]) -> None:
        """``*`` passes over the methods that lack an argument, and over trained models."""
        chosen = [entry for place, entry in enumerate(methods) if which in ("*", str(place))]
        if not chosen or not all(isinstance(entry, dict) for entry in chosen):
            raise self._nowhere(f" at {which!r}")
        if keys[0] != "init_args" or len(keys) == 1:
            for entry in chosen:
                self._set_key(entry, keys[0], keys[1:])
            return
        keys, models = keys[1:], [entry.get("model") for entry in chosen]
        settable = [
            e for e, m in zip(chosen, models, strict=True) if m is None or isinstance(m, _Arguments) or is_open(m)
        ]
        routes = [
            [keys] if which != "*" else _places(entry if entry.get("model") is None else entry["model"], keys)
            for entry in settable
        ]
        # Where no method is changed, the sweep may still place trained models on its axis, or choose among them.
        has_trained = any(not is_solver(model) and not isinstance(model, _Arguments | None) for model in models)
        are_placed = has_trained and (keys[0] in _HARDWARE or not (settable or keys[0] in ("objective", "base")))
        if not any(routes) and not (which == "*" and (are_placed or any(type(model) is dict for model in models))):
            raise self._nowhere(f": no method that can be built again has the argument {'.'.join(keys)!r}")
        for entry, own in zip(settable, routes, strict=True):
            for route in own:
                if entry.get("model") is None:
                    self.set(entry, ["init_args", *route])
                else:
                    self._set_key(entry, "model", route)

    def set(self, node: Any, keys: list[str], expected: Any = None) -> None:
        """Within plain containers, a recipe or an object's arguments. ``expected`` is the class of a bare mapping."""
        if isinstance(node, list):
            return self._set_in_list(node, keys)
        is_object = isinstance(node, _Arguments)
        if keys[0] == "init_args" and len(keys) > 1:
            keys, is_argument = keys[1:], True
        else:
            is_argument = is_object or keys[0] not in _OF_THE_RECIPE
        kind, arguments = _class_of(node, expected), node
        if is_argument and not is_object and node.keys() & _OF_THE_RECIPE:
            arguments = node["init_args"] = node.get("init_args") or {}
        is_own = not is_argument or kind is None or keys[0] in arguments or keys[0] in _parameters(kind)
        for head, *rest in [keys] if is_own else _places(node, keys, expected) or [keys]:
            if is_object and head not in node:
                raise self._nowhere(f": {node.kind.__name__} has no argument {head!r}")
            if is_object and rest and node[head] is None:
                raise self._nowhere(f": {node.kind.__name__} has {head}=None")
            self._set_key(arguments, head, rest, _annotation(kind, head))
        return None

    def _set_in_list(self, members: list[Any], keys: list[str]) -> None:
        """A name goes to every member that has such an argument."""
        if keys[0].isdecimal() or keys == ["*"]:
            places, keys = [place for place in range(len(members)) if keys[0] in ("*", str(place))], keys[1:]
        else:
            keys = keys[keys[0] == "*" :]
            places = [place for place, member in enumerate(members) if _places(member, keys)]
        if not places:
            raise self._nowhere(": no entry of that list has it")
        for place in places:
            self._set_key(members, place, keys)

    def _set_key(self, holder: Any, key: Any, rest: list[str], expected: Any = None) -> None:
        if not rest:
            holder[key] = _rebuilt(self.value)
            return
        node = _from_call(holder[key] if isinstance(holder, list) else holder.get(key))
        if node is None:
            node = {"init_args": {}} if rest[0] == "init_args" else {}
        elif isinstance(node, tuple):
            node = [*node]
        elif _is_plain_object(node) or is_open(node):
            node = _Arguments(node)
        elif type(node) not in (dict, list, _Arguments):
            raise self._nowhere(f" at {rest[0]!r}")
        holder[key] = node
        self.set(node, rest, expected)

    def _nowhere(self, cause: str) -> ValueError:
        return ValueError(f"the path {self.path!r} leads nowhere{cause}")


def _places(node: Any, keys: list[str], expected: Any = None) -> list[list[str]]:
    """The full paths at which an argument is set in a node, after its wrappers have passed it on."""
    keys, node = keys[keys[:1] == ["init_args"] :], _from_call(node)
    if not keys or keys[0] in _OF_THE_RECIPE:
        return [keys]
    if isinstance(node, list | tuple):
        return [keys] if keys[0].isdecimal() or any(_places(member, keys[keys[0] == "*" :]) for member in node) else []
    if (kind := _class_of(node, expected)) is None:
        return [keys] if type(node) is dict else []
    given, parameters = _reader(node), _parameters(kind)
    is_own = keys[0] in parameters or (isinstance(node, Mapping | functools.partial) and given(keys[0]) is not None)
    if isinstance(kind, type) and issubclass(kind, Adjustable) and _is_ours_or_declares(kind):
        wrapped, routes = kind._wrapped, kind._routes(keys, is_own, given)
    else:  # a foreign wrapper is taken to wrap every module among its arguments
        wrapped = tuple(name for name in parameters if _is_module(given(name)))
        routes = [keys] if is_own else [[name, *keys] for name in wrapped]
    found = []
    for head, *rest in routes:
        part = given(head)
        if not rest or (part is None and is_own and [head, *rest] == keys):
            found.append([head, *rest])
        elif not (head in wrapped and isinstance(part, nn.Module) and not is_open(part)):
            found += [[head, *place] for place in _places(part, rest, _annotation(kind, head))]
    return found


def _is_ours_or_declares(kind: type[Adjustable]) -> bool:
    """A user's subclass of a plain base class says nothing about what it wraps."""
    declares = kind._wrapped or kind._routes.__func__ is not Adjustable._routes.__func__  # type: ignore[attr-defined]
    return bool(declares) or kind.__module__.startswith("torchbf.")


def _is_plain_object(node: Any) -> bool:
    """Whether it is no module, but was built from arguments too: a record, an impairment or a callable object."""
    is_callable_object = callable(node) and not isinstance(node, type | nn.Module) and not inspect.isroutine(node)
    return dataclasses.is_dataclass(node) or isinstance(node, Impairment) or is_callable_object


def _is_module(node: Any) -> bool:
    return isinstance(kind := _class_of(node), type) and issubclass(kind, nn.Module)


def _from_call(node: Any) -> Any:
    if not is_call(node):
        return node
    objects = from_text(node)
    return objects[0] if len(objects) == 1 else objects


def _class_of(node: Any, expected: Any = None) -> Any:
    """What builds a node, if it is an object with arguments or a recipe whose class can be found."""
    if isinstance(node, _Arguments):
        return node.kind
    if type(node) is not dict:
        return type(node) if isinstance(node, nn.Module) or _is_plain_object(node) else None
    if not isinstance(path := node.get("class_path"), str):
        return expected if expected is not nn.Module else None
    if "." not in path:
        return next((kind for kind in _subclasses(nn.Module) if kind.__name__ == path), None)
    with contextlib.suppress(ImportError, AttributeError, ValueError):  # building it says what is wrong
        return pkgutil.resolve_name(path)
    return None


def _subclasses(kind: type) -> Iterator[type]:
    subclass: type
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _reader(node: Any) -> Callable[[str], Any]:
    if isinstance(node, functools.partial):
        return node.keywords.get
    if not isinstance(node, dict):
        return lambda name: getattr(node, name, None)
    return (node.get("init_args") or {} if type(node) is dict and node.keys() & _OF_THE_RECIPE else node).get


def _parameters(kind: Any) -> list[str]:
    """Those of a constructor, and of its parents' as far as it hands keywords on."""
    names: list[str] = []
    for builder in kind.__mro__ if isinstance(kind, type) else [kind]:
        try:
            parameters = inspect.signature(builder).parameters.values()
        except (TypeError, ValueError):
            break
        names += [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return [*dict.fromkeys(names)]


def _annotation(kind: Any, name: str) -> Any:
    """The class of an argument, where its annotation is just one."""
    with contextlib.suppress(Exception):  # an annotation may name anything
        if isinstance(annotation := inspect.signature(kind, eval_str=True).parameters[name].annotation, type):
            return None if annotation is inspect.Parameter.empty or annotation is Any else annotation
    return None
