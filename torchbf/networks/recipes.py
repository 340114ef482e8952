"""A module's class and constructor arguments as plain values, and the module back from them."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchbf.arguments import RECORD, constructor_arguments
from torchbf.calls import Written, as_text
from torchbf.frontend import Frontend
from torchbf.functional.codebooks import DftCodebook
from torchbf.version import VERSION

VALUES = (Frontend, DftCodebook)
"""The dataclasses that a model file can hold beside modules."""

_SPLITS = "_torchbf_splits"
_DIGEST = "[0-9a-f]{32}"
_OWN = "-own"  # ends a digest that covers a user's code, which early releases digested with its docstrings and loggers
_LOGGERS = re.compile(r"(logging|loguru|structlog|rich|tqdm|wandb|mlflow|tensorboardX|torch\.utils\.tensorboard)(\.|$)")


def construct(class_type: type[Any], *args: Any, **kwargs: Any) -> Any:
    """Instantiate a module and remember its arguments, so that :func:`describe` need not find them."""
    module = class_type(*args, **kwargs)
    # A codebook stands in for the file that it was read from, so that a saved model does not need that file.
    held = {name: getattr(module, name, None) for name in kwargs if name.endswith("codebook") and _is_ours(class_type)}
    vars(module)[RECORD] = kwargs | held
    return module


def states_its_arguments(module: nn.Module) -> bool:
    """Whether a module's recipe is sure to be right: it is ours, or :func:`construct` made it."""
    return RECORD in vars(module) or _is_ours(type(module))


def describe(module: Any) -> dict[str, Any]:
    """A module's recipe: its class, and its :func:`constructor_arguments` as plain values.

    Raises:
        TypeError: If an argument cannot be found or is not a plain value, a Frontend or such a module.
    """
    return {
        "class_path": class_path(type(module)),
        "init_args": {name: _plain(name, value) for name, value in constructor_arguments(module).items()},
    }


def training_splits(module: nn.Module) -> list[dict[str, Any]]:
    """A record of each channel file that a network was trained on, and of how it was split."""
    return [*vars(module).get(_SPLITS, [])]


def add_training_split(module: nn.Module, record: dict[str, Any]) -> None:
    """Add to a network's :func:`training_splits`. They are saved and loaded with it."""
    if record not in (records := training_splits(module)):
        vars(module)[_SPLITS] = [*records, record]


def rebuild(recipe: Mapping[str, Any]) -> Any:
    """The module of a recipe. A recipe can name nothing but modules and ``VALUES``."""
    kind = find_class(recipe["class_path"])
    arguments = {name: _restore(value) for name, value in recipe["init_args"].items()}
    return kind(**arguments) if kind in VALUES else construct(kind, **arguments)


def fingerprint(module: nn.Module) -> str:
    """Two digests, joined by a hyphen, that change with the module's class, source, settings or weights.

    The first outlasts an upgrade: it covers the class, the arguments that are not at their defaults, the weights, and
    the user's own source and arrays. The second covers every attribute and all of the library's code too. Docstrings,
    comments and loggers are in neither.
    """
    state = (value for _, value in sorted(module.state_dict().items()))
    weights = tensor_digest(*(value for value in state if isinstance(value, Tensor) and not is_lazy(value)))
    lasting, exact, own = [repr(_chosen(module)), weights], [library_digest()], False
    with contextlib.suppress(TypeError):
        exact.append(repr(describe(module)))
    for member in module.modules():
        settings = _settings(member)
        arrays = {name: _contents(v, {}) for name, v in settings.items() if isinstance(v, Tensor | np.ndarray)}
        exact += [type(member).__qualname__, repr(settings), *arrays.values()]
        if not _is_ours(type(member)) and not type(member).__module__.startswith("torch."):
            lasting += [_source(type(member)), *arrays.values()]
            own = True
        elif own:  # the arguments of a user's module need not show what the modules inside it have read
            lasting += [digest for name, digest in arrays.items() if name.endswith("codebook")]
        if _is_ours(type(member)) and hasattr(member, "objective"):
            lasting.append(objective_digest(member.objective))
            own |= lasting[-1].endswith(_OWN)
    return f"{_text_digest(lasting)}-{_text_digest(exact)}{_OWN if own else ''}"


def code_digest(module: nn.Module) -> str:
    """A digest of the source of a user's own classes in a module."""
    kinds = dict.fromkeys(type(member) for member in module.modules())
    return _text_digest(
        [_source(kind) for kind in kinds if not _is_ours(kind) and not kind.__module__.startswith("torch.")]
    )


def _source(kind: type[Any]) -> str:
    """A class's code without its docstrings, comments and layout; nothing if its source cannot be found."""
    try:
        source = inspect.getsource(kind)
        tree = ast.parse(f"if True:\n{source}" if source[0].isspace() else source)
    except (OSError, TypeError, SyntaxError):
        return ""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def objective_digest(objective: Any) -> str:
    """A digest that changes with an objective's code and with the values that it holds or names.

    Those are its attributes, its defaults, and the variables and functions around it. Of the library's own code and
    torch's, and of anything that is reached through an imported module, only the name counts. Docstrings, comments
    and the state of loggers and progress bars do not count.
    """
    return _text_digest([repr(_contents(objective, {}))]) + ("" if _is_ours(type(objective)) else _OWN)


def _contents(value: Any, seen: dict[int, Any]) -> Any:
    def of(*members: Any) -> list[Any]:
        return [_contents(member, seen) for member in members]

    if isinstance(value, Tensor | np.ndarray):
        return tensor_digest(value) if isinstance(value, Tensor) else repr(value.tolist())
    if isinstance(value, CodeType):
        # A docstring is a constant that no step loads, and it moves the others.
        steps = [
            (step.opname, of(value.co_consts[step.arg or 0]) if step.opcode in dis.hasconst else step.arg)
            for step in dis.get_instructions(value)
        ]
        return steps, value.co_names, value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
    if _is_logger(value):
        return "a logger"
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if inspect.ismodule(value):
        return value.__name__
    if isinstance(value, property):
        return of(value.fget)
    if isinstance(value, staticmethod | classmethod):
        return of(value.__func__)
    if not (isinstance(value, list | tuple | dict) or hasattr(value, "__dict__") or hasattr(value, "__slots__")):
        return value
    if id(value) in seen and not isinstance(value, tuple):
        return "..."
    seen[id(value)] = value
    if isinstance(value, list | tuple | dict):
        return of(*(value.items() if isinstance(value, dict) else value))
    if isinstance(value, functools.partial):
        return of(value.func, value.args, value.keywords)
    if inspect.ismethod(value):
        return of(value.__func__, value.__self__)
    if isinstance(value, type) or inspect.isfunction(value):
        if _is_library(value):
            inner = inspect.unwrap(value)
            return value.__qualname__, of(None if _is_library(inner) else inner)
        if isinstance(value, type):
            return of(*value.__bases__, {k: v for k, v in vars(value).items() if callable(v) or k[:2] != "__"})
        around = {name: value.__globals__[name] for name in _names_in(value.__code__) if name in value.__globals__}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return of(value.__code__, value.__defaults__, value.__kwdefaults__, cells, around)
    if isinstance(value, nn.Module):
        own = {name: member for name, member in vars(value).items() if name not in (RECORD, *vars(nn.Module()))}
        if type(value).__module__ == "torchbf.objectives":  # what a later release adds to it was no choice of a user's
            chosen = dict(_chosen(value)[1])
            own = {name: member for name, member in own.items() if name in chosen or hasattr(type(value), name)}
        return of(type(value), own, value._parameters, value._buffers, value._modules)
    if isinstance(value, functools.cached_property):
        return of(value.func)
    if _is_library(type(value)) and not callable(value):
        return of(type(value), _settings(value)) if hasattr(value, "__dict__") else value
    slots = [name for name, member in inspect.getmembers(type(value)) if inspect.ismemberdescriptor(member)]
    return of(type(value), getattr(value, "__dict__", None), {name: getattr(value, name, None) for name in slots})


def _is_library(code: Any) -> bool:
    return str(getattr(code, "__module__", None)).partition(".")[0] in (
        "torchbf",
        "torch",
        "numpy",
        *sys.stdlib_module_names,
    )


def _is_logger(value: Any) -> bool:
    return any(_LOGGERS.match(str(kind.__module__)) for kind in type(value).__mro__)


def _names_in(code: CodeType) -> list[str]:
    """The global names that it reads. An attribute, such as ``x.log``, is none."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*own, *(name for constant in inner for name in _names_in(constant))]


def may_be_same_module(new: str, old: str) -> bool:
    """Whether these are a :func:`fingerprint` or :func:`objective_digest`, and one that another version may have given.

    Early releases made a single digest that included their own code, or digested a user's code in another way. Such a
    digest rules nothing out.
    """
    if new.endswith(_OWN) and re.fullmatch(f"{_DIGEST}(-{_DIGEST})?", old):
        return True
    if not (found := re.fullmatch(f"({_DIGEST})-{_DIGEST}((?:{_OWN})?)", new)):
        return False
    return re.fullmatch(f"{_DIGEST}|{found[1]}-{_DIGEST}{found[2]}", old) is not None


@functools.cache
def library_digest() -> str:
    """A digest of the library's version and source, which changes with any edit."""
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))
    return _text_digest([VERSION, *(path.read_text(encoding="utf-8") for path in files)])


def _chosen(value: Any) -> Any:
    """What a caller chose in making a value. An argument that is added later, and left at its default, is not in it."""
    if isinstance(value, Tensor):
        return tensor_digest(value)
    if isinstance(value, list | tuple):
        return [*map(_chosen, value)]
    if isinstance(value, dict):
        return sorted((str(key), _chosen(member)) for key, member in value.items())
    if not isinstance(value, nn.Module) and (isinstance(value, type) or not dataclasses.is_dataclass(value)):
        return value
    try:
        arguments = constructor_arguments(value)
    except TypeError:
        arguments = _settings(value)
    defaults = {name: _chosen(p.default) for name, p in inspect.signature(type(value)).parameters.items()}
    given = {name: _chosen(argument) for name, argument in arguments.items()}
    changed = [name for name in sorted(given) if name not in defaults or repr(given[name]) != repr(defaults[name])]
    return type(value).__name__, [(name, given[name]) for name in changed]


def _settings(value: Any) -> dict[str, Any]:
    public = {name: member for name, member in vars(value).items() if not name.startswith("_") and name != "training"}
    return {name: member for name, member in public.items() if not _is_logger(member)}


def _is_ours(kind: type[Any]) -> bool:
    return kind.__module__.startswith("torchbf.")


def _text_digest(parts: list[str]) -> str:
    text = re.sub(r" at 0x\w+", "", "\n".join(parts))  # addresses vary by run
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def tensor_digest(*tensors: Tensor) -> str:
    """A digest of the tensors' dtypes, shapes and values."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tensor.shape}".encode())
        digest.update(tensor.detach().cpu().resolve_conj().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]


def class_path(kind: type[Any]) -> str:
    """The name under which a class is saved. Our own classes go by their public names, which do not move."""
    for package in ("torchbf", "torchbf.networks"):
        if getattr(sys.modules[package], kind.__name__, None) is kind:
            return f"{package}.{kind.__name__}"
    return f"{kind.__module__}.{kind.__name__}"


def _plain(name: str, value: Any) -> Any:
    if kind := next((kind for kind in VALUES if isinstance(value, kind)), None):
        return {"class_path": class_path(kind), "init_args": dataclasses.asdict(value)}
    if isinstance(value, Written) and (text := as_text(value)):
        return text
    if isinstance(value, nn.Module):
        return describe(value)
    if type(value) in (list, tuple):
        return type(value)(_plain(name, member) for member in value)
    if type(value) is dict:
        return {key: _plain(name, member) for key, member in value.items()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"the argument {name!r} is a {type(value).__name__}, not a plain value")


def _restore(value: Any) -> Any:
    if isinstance(value, dict):
        return rebuild(value) if "class_path" in value else {key: _restore(member) for key, member in value.items()}
    return type(value)(map(_restore, value)) if isinstance(value, list | tuple) else value


def find_class(path: str) -> type[Any]:
    """The module class, or one of ``VALUES``, that a file names. It must be imported already, or be the user's own."""
    module_name, _, name = path.rpartition(".")
    if module_name not in sys.modules and not _is_users_own(module_name):
        raise ValueError(f"the model's class is {path}; import {module_name} first, or run beside its file")
    kind = vars(importlib.import_module(module_name)).get(name)
    if kind not in VALUES and not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"the model's class {path} is not an nn.Module here")
    return kind


def _is_users_own(module_name: str) -> bool:
    """Importing runs code, so a file may ask for the user's own modules only, not for any that is installed."""
    top = module_name.partition(".")[0]
    spec = importlib.util.find_spec(top) if top.isidentifier() and "__main__" not in module_name else None
    places = [] if spec is None else [spec.origin] if spec.has_location else spec.submodule_search_locations or []
    installed = [Path(sysconfig.get_path(kind)).resolve() for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    return bool(places) and not any(
        parent in installed or parent.name in ("site-packages", "dist-packages")
        for place in places
        for parent in Path(str(place)).resolve().parents
    )
