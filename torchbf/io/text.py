"""Keeping a name as text in CSV, Markdown, LaTeX, plots and consoles. ``$…$`` stays mathematics where it parses."""

from __future__ import annotations

import codecs
import functools
import re
import sys
import unicodedata
from collections.abc import Callable
from typing import Any

# No space inside either dollar and no digit after the last, so that "$5 or $6" is not mathematics.
_MATH = re.compile(r"(?<![\\$])(\$(?!\s)[^$\n]{1,200}(?<![\s\\])\$)(?![\d$])")
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # after a row's \\, these would be its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    # pdfLaTeX has no Greek in text. Unicode spells lambda without its b.
    **{
        letter: f"$\\{(str.title if letter.isupper() else str.lower)(unicodedata.name(letter).split()[-1])}$".replace(
            "amda", "ambda"
        )
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    },
}
_ASCII = {"±": "+/-", "×": "x", "÷": "/", "·": "*", "−": "-", "≤": "<=", "≥": ">=", "≈": "~", "…": "...", "²": "^2"}

SPELL_OUT = "torchbf.spell_out"
"""The ``errors`` of a stream that writes ``+/-`` for ``±``, and an escape for a letter, if its encoding lacks them."""


def _spell_out(error: Any) -> tuple[str | bytes, int]:
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a path or an argument that the locale could not read
        return character.encode(errors="surrogateescape"), error.start + 1
    return _ASCII.get(character, ascii(character)[1:-1]), error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str, encoding: str | None = None) -> str:
    """The text, with what the encoding lacks spelt out. None is the encoding of the standard output."""
    encoding = encoding or getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding, "backslashreplace")


def csv_text(value: Any) -> Any:
    """A cell for ``csv.writer``. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(value) else value


def markdown_text(text: str) -> str:
    """One line of Markdown that shows as ``text``, in a table's cell or on its own."""

    def escape(plain: str) -> str:
        return re.sub(r"[\\`*\[\]<>|~$]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", plain)

    line = _around_math(_one_line(text).strip(), escape, unsafe=r"[`*|]|<\S|\]\(")
    return re.sub(r"^(\d+(?=[.)] )|(?=#+ |[-+] ))", r"\1\\", line)  # it would start a list or a heading


def latex_text(text: str) -> str:
    """One line of LaTeX that shows as ``text``, in a table's cell or a caption."""

    def escape(plain: str) -> str:
        return re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in plain))

    return _around_math(_one_line(text), escape, unsafe=r"(?<!\\)[%#&]|\\\\|\^\^|[^ -~]")


def label_text(text: str) -> str:
    """A Matplotlib label, title or legend entry that shows as ``text``, with ``text.parse_math`` left on."""

    def escape(plain: str) -> str:
        return plain.replace("$", r"\$")

    label = "\n".join(_around_math(_one_line(line), escape) for line in text.splitlines())
    return f"\u200b{label}" if label.startswith("_") else label  # a legend leaves out what starts with "_"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _around_math(line: str, escape: Callable[[str], str], unsafe: str = "(?!)") -> str:
    """Escape all but the mathematics that parses and holds nothing that matches ``unsafe``."""
    return "".join(
        piece if index % 2 and not re.search(unsafe, piece) and _parses(piece) else escape(piece)
        for index, piece in enumerate(_MATH.split(line))
    )


@functools.lru_cache(maxsize=256)
def _parses(math: str) -> bool:
    """Matplotlib knows TeX's symbols and none of its programming, so what it accepts can only typeset."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(math)
    except (ValueError, RecursionError):
        return False
    return True
