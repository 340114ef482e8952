"""What the site needs beyond the pages, which are written to be read as plain Markdown in the repository."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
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
    """A link to a file of the repository that is no page becomes its text, and a block of mathematics MathML."""
    markdown = re.sub(r"(?s)```math\n(.*?)```", lambda block: _displayed(block[1]), markdown)
    outside = re.escape("../" * (page.file.src_uri.count("/") + 1))
    return re.sub(rf"\[([^\]]+)\]\({outside}[^)]*\)", r"\1", markdown)


def _displayed(latex: str) -> str:
    """Browsers typeset MathML themselves, so the site needs no script from the network."""
    return f'<div style="overflow-x: auto; padding: 0.3em 0">{convert(latex, display="block")}</div>'


def on_page_content(content: str, **_: Any) -> str:
    """Mathematics within a line is written as GitHub takes it: as code between dollar signs."""
    return re.sub(r"\$<code>(.*?)</code>\$", lambda code: convert(html.unescape(code[1])), content)


class PlainReferences(griffe.Extension):
    """Shows Sphinx's roles in docstrings, such as ``:func:`name```, as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite one docstring."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r":(?:func|class|meth|attr):`~?", "`", obj.docstring.value)
