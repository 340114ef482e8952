import html
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchbf.io.text import csv_text, label_text, latex_text, markdown_text


def test_a_formula_stays_text_and_a_number_stays_a_number():
    for formula in ("=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1"):
        assert csv_text(formula) == f"'{formula}"
    for plain in ("a=b", "-1.5e-3", -10, None, ""):
        assert csv_text(plain) == plain


@given(st.lists(st.sampled_from([*"ab1 \\`*_[]()<>|~#-+.!&;", "&amp;", "<b>", "1. "]), min_size=1).map("".join))
def test_markdown_shows_the_name_in_a_cell(name):
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(f"| {markdown_text(name)} | x |\n|-|-|")
    assert [html.unescape(cell) for cell in re.findall("<th>([^<]*)</th>", page)] == [name.strip(), "x"]


@pytest.mark.parametrize(
    ("name", "markdown", "latex"),
    [
        ("a|b\nc", r"a\|b c", r"a\textbar{}b c"),
        ("snr_db, 5% & #1", "snr_db, 5% & #1", r"snr\_db, 5\% \& \#1"),
        ("# 1 -- [2]", r"\# 1 -- \[2\]", r"\# 1 -{}- {[}2{]}"),
        (r"$N_\mathrm{RF}$ = 4", r"$N_\mathrm{RF}$ = 4", r"$N_\mathrm{RF}$ = 4"),
        ("$5 or $6", r"\$5 or \$6", r"\$5 or \$6"),
        (r"$\input{a}$", r"\$\\input{a}\$", r"\$\textbackslash{}input\{a\}\$"),
        ("$a&b$", "$a&b$", r"\$a\&b\$"),
        ("λ/2, Δ", "λ/2, Δ", r"$\lambda$/2, $\Delta$"),
    ],
)
def test_markdown_and_latex(name, markdown, latex):
    assert (markdown_text(name), latex_text(name)) == (markdown, latex)


def test_every_label_is_drawn_and_reaches_the_legend():
    names = [r"$N_\mathrm{RF}$", r"$\nope$", "$5 or $6", "_hidden", r"$a^$ and $b^2$ for $1", "$$", r"a\$b$", "$x$\n$"]
    figure = Figure()
    axes = figure.subplots()
    for name in names:
        axes.plot([0], label=label_text(name))
    legend = axes.legend()
    legend.get_window_extent(FigureCanvasAgg(figure).get_renderer())
    labels = [text.get_text() for text in legend.get_texts()]
    assert [label.replace(r"\$", "$").lstrip("\u200b") for label in labels] == names
    assert labels[:2] == [r"$N_\mathrm{RF}$", r"\$\nope\$"]
