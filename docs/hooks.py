"""What the site needs beyond the pages, which are written to be read as plain Markdown in the repository."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

_ROOT = Path(__file__).parent.parent


def on_files(files: Any, config: Any) -> None:
    """The README is the front page."""
    readme = (_ROOT / "README.md").read_text("utf-8")
    content = re.sub(r"\]\((?!https?:|#)([^)]+)\)", lambda link: f"]({_from_docs(link[1])})", readme)
    files.append(File.generated(config, "index.md", content=content))


def _from_docs(target: str) -> str:
    return target.removeprefix("docs/") if target.startswith("docs/") else f"../{target}"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to a file of the repository that is no page becomes its text."""
    outside = re.escape("../" * (page.file.src_uri.count("/") + 1))
    return re.sub(rf"\[([^\]]+)\]\({outside}[^)]*\)", r"\1", markdown)


class PlainReferences(griffe.Extension):
    """Shows Sphinx's roles in docstrings, such as ``:func:`name```, as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite one docstring."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r":(?:func|class|meth|attr):`~?", "`", obj.docstring.value)
