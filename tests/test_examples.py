"""The examples, and every Python block of the README and the docs, run."""

import importlib.util
import re
import runpy

import pytest

from tests.helpers import ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if "```python" in page.read_text("utf-8")])
def test_python_blocks_run(name, tmp_path, monkeypatch):
    """A page's blocks run in order in one namespace, and check themselves with their own assertions."""
    monkeypatch.chdir(tmp_path)
    blocks, namespace = (
        re.findall(r"```python\n(.*?)```", PAGES[name].read_text("utf-8"), re.DOTALL),
        {"__name__": __name__},
    )
    if "import sionna" in "".join(blocks).replace("from sionna", "import sionna"):
        pytest.importorskip("sionna")
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
    assert namespace.keys() - {"__name__", "__builtins__"}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    import torchbf

    text = PAGES["api.md"].read_text("utf-8")
    names = [*torchbf.__all__, *torchbf.functional.__all__, *torchbf.networks.__all__, *torchbf.io.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.skipif(importlib.util.find_spec("sionna") is None, reason="Sionna is not installed")
@pytest.mark.slow
@pytest.mark.parametrize("users", [1, 2])
def test_symbols_sent_through_sionna_have_the_predicted_sinr(users):
    example = runpy.run_path(str(ROOT / "examples" / "sionna_link.py"))
    predicted, measured, error_rate = example["simulate"](example["draw_channels"](2, users), 0.01)
    difference_db = 10 * (measured / predicted).log10()
    assert predicted.min() > 10
    assert difference_db.abs().max() < 0.5  # 2,000 symbols measure a power to 0.1 dB
    assert difference_db.mean().abs() < 0.05
    assert error_rate < 1e-3
