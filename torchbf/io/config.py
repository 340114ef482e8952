"""Reading YAML however an editor saved it."""

from __future__ import annotations

import codecs
import contextlib
import re
from collections.abc import Iterator
from typing import Any

import yaml

from torchbf.io.files import FileFormatError, PathLike, check_version, existing_file

FORMAT_VERSION = 1

# The shipped configs have under 2,000 bytes, 10 levels and 500 values.
MOST_BYTES = 2**20
MOST_LEVELS = 50
MOST_VALUES = 20_000

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_INTEGER, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))


class _LimitError(yaml.MarkedYAMLError):
    """A config is past one of the limits."""


class _Loader(yaml.SafeLoader):
    """Numbers as people mean them (``1e-3`` is one, ``010`` is ten, ``1:30`` is none), and no key twice.

    The limits hold for the config with its aliases written out, which is how everything after this sees it.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._level = self._deepest = self._values = self._characters = 0
        self._extents: dict[int, tuple[int, int, int]] = {}  # of each finished node: levels, values, characters

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            if id(node) not in self._extents:
                mark: Any = event.start_mark
                raise _LimitError(problem=f"*{event.anchor} contains itself", problem_mark=mark)
            self._count(event, *self._extents[id(node)])
            return node
        deepest, values, characters, self._deepest = self._deepest, self._values, self._characters, 0
        levels = isinstance(event, yaml.CollectionStartEvent)
        self._count(event, levels, 1, len(getattr(event, "value", "")))
        self._level += levels
        node = super().compose_node(parent, index)
        self._level -= levels
        self._extents[id(node)] = self._deepest - self._level, self._values - values, self._characters - characters
        self._deepest = max(self._deepest, deepest)
        return node

    def _count(self, event: Any, levels: int, values: int, characters: int) -> None:
        self._deepest = max(self._deepest, self._level + levels)
        self._values += values
        self._characters += characters
        for amount, limit, unit in (
            (self._deepest, MOST_LEVELS, "levels of nesting"),
            (self._values, MOST_VALUES, "keys and values, with its aliases written out"),
            (self._characters, MOST_BYTES, "characters, with its aliases written out"),
        ):
            if amount > limit:
                problem = f"a config may have at most {limit:,} {unit}"
                raise _LimitError(problem=problem, problem_mark=event.start_mark)

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError):
            problem = f"{str(node.value)[:20]!r} cannot be read as {node.tag.rpartition(':')[2]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} appears twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [resolver for resolver in resolvers if resolver[0] not in (_INTEGER, _FLOAT, _DATE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INTEGER, re.compile(r"^[-+]?\d[\d_]*$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT, re.compile(r"^[-+]?((\d[\d_]*(\.\d*)?|\.\d+)([eE][-+]?\d+)?|\.inf)$"), list("-+.0123456789")
)
_Loader.add_constructor(_INTEGER, lambda _, node: int(node.value))


@contextlib.contextmanager
def limits_in_jsonargparse() -> Iterator[None]:
    """Hold what jsonargparse reads by itself to the limits too: a section's own file, or an option's value."""
    import jsonargparse

    class Refusal(BaseException):
        """jsonargparse answers an ordinary exception by trying the next type, and then lists every attempt."""

    def load(text: str) -> Any:
        if len(text) > MOST_BYTES:
            raise Refusal(f"a config may have at most {MOST_BYTES:,} characters")
        try:
            yaml.compose(text, _Loader)
        except _LimitError as error:
            raise Refusal(error.problem) from None
        except yaml.YAMLError:
            pass  # reported below, in jsonargparse's own way
        return unlimited(text)

    unlimited = jsonargparse.get_loader("yaml")
    jsonargparse.set_loader("yaml", load, (yaml.YAMLError,))
    try:
        yield
    except Refusal as refusal:
        raise FileFormatError(f"in an option's value, or the YAML file that it names: {refusal}") from None
    finally:
        jsonargparse.set_loader("yaml", unlimited, (yaml.YAMLError,))


def read_config(path: PathLike) -> dict[str, Any]:
    """A YAML mapping in UTF-8, UTF-16 or UTF-32. Its optional ``format_version`` is checked and removed."""
    path = existing_file(path)
    if (size := path.stat().st_size) > MOST_BYTES:
        raise FileFormatError(f"{path} has {size:,} bytes, and a config may have at most {MOST_BYTES:,}")
    raw = path.read_bytes()
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise FileFormatError(f"{path}, line {line}: the text is not {error.encoding}; save it as UTF-8") from None
    # Pasted text brings no-break spaces, minus signs and Markdown's fences, and old editors end a file with Ctrl-Z.
    text = text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")
    if fenced := re.fullmatch(r"(\s*)```\w*([ \r\n].*[\r\n])```\s*", text, re.DOTALL):
        text = fenced[1] + fenced[2]
    try:
        config = yaml.load(re.sub(r"(?<![ \t])[ \t]+(?=\r|\n|\Z)", "", text), _Loader)
    except yaml.MarkedYAMLError as error:
        place = "" if error.problem_mark is None else f", line {error.problem_mark.line + 1}"
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        hint += "; put a Windows path in single quotes" if "escape" in str(error.problem) else ""
        raise FileFormatError(f"{path}{place}: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise FileFormatError(f"{path} is not YAML text: {str(error).splitlines()[0]}") from None
    if not isinstance(config, dict):
        raise FileFormatError(f"{path} must hold 'key: value' lines, got {type(config).__name__}")
    version = config.pop("format_version", FORMAT_VERSION)
    check_version(path, int(version) if re.fullmatch(r"\d{1,9}", str(version)) else version, FORMAT_VERSION)
    return config
