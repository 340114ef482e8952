"""Tables as LaTeX floats for a two-column paper."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from torchbf.experiments.tables import ABSENT, Table
from torchbf.experiments.widths import COLUMN_POINTS, PAGE_POINTS, number_width, text_width
from torchbf.io.text import latex_text

_PADDINGS = (4, 3, 2)  # points on either side of a column; the first with which a table fits is taken


def latex(tables: Sequence[Table], name: str) -> str:
    """A float for each table. One that is wider than a column spans two, and beyond that is broken into blocks.

    Their labels are ``tab:name``, ``tab:name-2`` and so on, with hyphens for all but letters and digits.
    """
    stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "comparison"
    floats = (_float(table, f"tab:{stem}-{n}" if n > 1 else f"tab:{stem}") for n, table in enumerate(tables, 1))
    return "\n".join(["% Needs \\usepackage{booktabs}.", *floats])


def _layout(table: Table) -> tuple[str, int, int]:
    """The environment, the columns of numbers in each block, and the padding."""
    first = max(text_width(row[0]) for row in (table.header, *table.rows))
    cell_width = text_width if table.is_text else number_width
    widths = [
        max(number_width(heading) if _is_negative(heading) else text_width(heading), *map(cell_width, cells))
        for heading, *cells in zip(*(row[1:] for row in (table.header, *table.rows)), strict=True)
    ]
    steps = dict.fromkeys(math.ceil(len(widths) / blocks) for blocks in range(1, len(widths) + 1))
    choices = [("table", COLUMN_POINTS, len(widths)), *(("table*", PAGE_POINTS, step) for step in steps)]
    for environment, room, step in choices:
        content = first + sum(max(widths[place::step]) for place in range(step))
        for padding in _PADDINGS:
            if content + 2 * padding * step <= room:
                return environment, step, padding
    return "table*", 1, _PADDINGS[-1]


def _float(table: Table, label: str) -> str:
    environment, step, padding = _layout(table)
    lines: list[str] = []
    for start in range(1, len(table.header), step):
        block = slice(start, start + step)
        headings = [_number(h) if _is_negative(h) else latex_text(h) for h in table.header[block]]
        lines += [r"\midrule" if lines else r"\toprule", _row(table.header[0], headings), r"\midrule"]
        lines += [_row(row[0], [*map(_word if table.is_text else _number, row[block])]) for row in table.rows]
    return "\n".join(
        [
            f"\\begin{{{environment}}}",
            f"\\centering\\footnotesize\\setlength{{\\tabcolsep}}{{{padding}pt}}",
            f"\\caption{{{latex_text(table.caption)}}}",
            f"\\label{{{label}}}",
            f"\\begin{{tabular}}{{@{{}}l{'r' * step}@{{}}}}",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
            *(f"\\par\\smallskip\\parbox{{\\linewidth}}{{\\raggedright {latex_text(text)}}}" for text in table.remarks),
            f"\\end{{{environment}}}",
            "",
        ]
    )


def _is_negative(heading: str) -> bool:
    return re.fullmatch(r"-[\d.]+", heading) is not None


def _row(name: str, cells: Sequence[str]) -> str:
    return " & ".join([latex_text(name), *cells]) + r" \\"


def _word(cell: str) -> str:
    return "--" if cell == ABSENT else latex_text(cell)


def _number(cell: str) -> str:
    if cell == ABSENT:
        return "--"
    cell = re.sub(r"e([-+]?\d+)$", lambda found: f" \\cdot 10^{{{int(found[1])}}}", cell)
    return "$" + cell.replace("±", r"\pm").replace("%", r"\%").replace(" [", r"\ [") + "$"
