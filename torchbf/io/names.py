"""Folders for names that a user chose. A name is only text: it never leads elsewhere, and works on every system."""

from __future__ import annotations

import contextlib
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence

_MOST_BYTES = 120  # a file system allows 255, and Windows about as many for the whole path
_FORBIDDEN = r'[\x00-\x1f\x7f-\x9f<>:"/\\|?*]'
_NOT_PLAIN = r"[^\w.,()=+ -]"
_DEVICE = re.compile(r"^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)


def folder_names(names: Sequence[str], taken: Iterable[str] = (), plain: bool = False) -> list[str]:
    """A folder's name for each of these, all different even where case and Unicode's forms are not told apart.

    A name that can be a folder stays as it is. One that would meet another is followed by its position, as in "zf (2)".

    Args:
        names: Any text.
        taken: What else the parent directory holds.
        plain: Keep only letters, digits, spaces and ``_.,()=+-``.
    """
    cleaned = [_cleaned(name, _NOT_PLAIN if plain else _FORBIDDEN) for name in names]
    used, folders = {*map(_key, taken)}, {}
    for position in sorted(range(len(names)), key=lambda position: cleaned[position] != names[position]):
        folder = cleaned[position]
        while _key(folder) in used:
            folder = f"{folder} ({position})"
        used.add(_key(folder))
        folders[position] = folder
    return [folders[position] for position in range(len(names))]


def _cleaned(name: str, unwanted: str) -> str:
    text = "".join(map(_storable, re.sub(unwanted, "_", name))).strip(". ")
    text = text.encode()[:_MOST_BYTES].decode(errors="ignore").rstrip(". ")
    return _DEVICE.sub(r"\1_", text) or "_"


def _storable(character: str) -> str:
    """TensorBoard opens its files by their UTF-8, so the locale has to give a character those same bytes."""
    with contextlib.suppress(UnicodeError):
        if os.fsencode(character) == character.encode():
            return character
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", character)) or f"u{ord(character):04x}"


def _key(folder: str) -> str:
    return unicodedata.normalize("NFD", folder.upper().casefold())
