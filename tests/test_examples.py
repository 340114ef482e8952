"""The examples, and every Python block of the README and the docs, run."""

import html
import importlib.util
import re
import runpy

import pytest

import torchbf
from tests.commands import python
from tests.helpers import ROOT

SUBPACKAGES = ["functional", "networks", "pilots", "channels", "io", "kinds"]
PAGES = {page.relative_to(ROOT).as_posix(): page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}


@pytest.mark.slow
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
    if "import optuna" in "".join(blocks):
        pytest.importorskip("optuna")
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
    assert namespace.keys() - {"__name__", "__builtins__"}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_its_arguments(tmp_path):
    pytest.importorskip("mkdocs")
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    text = "".join(page.read_text("utf-8") for page in tmp_path.glob("reference/*.html"))
    packages = ["torchbf", "torchbf_training", *(f"torchbf.{name}" for name in SUBPACKAGES)]
    names = {name for package in packages for name in importlib.import_module(package).__all__} - {*SUBPACKAGES}
    assert [name for name in sorted(names) if not re.search(rf'id="[\w.]*\.{name}"', text)] == []
    assert torchbf.AltMin.__doc__.splitlines()[0] in html.unescape(text)
    assert "min_distance_km" in text and "digital_combiner" in text and ":func:" not in text
    for page in (text, (tmp_path / "model.html").read_text("utf-8")):
        assert "<mfrac>" in page and not re.search(r"\$<code>|\$[A-Z]|>\\[a-zA-Z]", page)  # nothing is left as text

    links = re.findall(r'<a class="source" href="../([^"#]+)#([^"]+)">source</a><h\d id="[\w.]*\.(\w+)"', text)
    assert {"RateAscent", "user_rates", "forward", "ChannelData"} <= {name for *_, name in links}
    for file, line, name in links:
        code = (tmp_path / file).read_text("utf-8").partition(f'<span id="{line}">')[2][:3000]
        assert re.search(r"(?:class|def) (\w+)", re.sub(r"<[^>]+>", "", code))[1] == name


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
