import pytest

from torchbf.io.config import read_config

TEXT = "title: Größe\nrate: 1e-3\nlevels: [-1E1, +.5, 010, 1_000, \u22123]\t\nname: 2026-01-01\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_every_editors_file_reads_alike(encoding, newline, tmp_path):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {
        "title": "Größe",
        "rate": 0.001,
        "levels": [-10, 0.5, 10, 1000, -3],
        "name": "2026-01-01",
    }


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("a: 1\nb: Größe".encode("cp1252"), "line 2: the text is not utf-8; save it as UTF-8"),
        (b"a:\n\tb: 1", "line 2: .*indent with spaces"),
        (b'a: "C:\\data"', "Windows path in single quotes"),
        (b"a: 1\na: 2", "line 2: the key 'a' appears twice"),
        (b"a: !!python/name:os.getcwd", "could not determine a constructor"),
        (b"- 1", "must hold 'key: value' lines"),
        (b"format_version: 2", "format version 2"),
        (b"format_version: 1.0", "a version is a whole number"),
        (b"```yaml\na: 1\na: 2\n```", "line 3: the key"),
    ],
)
def test_what_cannot_be_read_names_its_cause(raw, message, tmp_path):
    (tmp_path / "a.yaml").write_bytes(raw)
    with pytest.raises(ValueError, match=message):
        read_config(tmp_path / "a.yaml")


def test_a_config_pasted_from_markdown_with_a_quoted_version(tmp_path):
    (tmp_path / "a.yaml").write_bytes(b'\r\n```yaml\r\nformat_version: "1"\r\na: 1\r\n```\r\n')
    assert read_config(tmp_path / "a.yaml") == {"a": 1}


def aliases(levels, each, leaf="x"):
    lines = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * each)}]" for n in range(1, levels + 1)]
    return "\n".join([f"a0: &a0 {leaf}", *lines])


LIMITS = {
    "nested": ("a: " + "[" * 5000 + "]" * 5000, "at most 50 levels"),
    "one too deep": ("a: " + "[" * 50 + "]" * 50, "at most 50 levels"),
    "deep by aliases": (aliases(50, 1), "line 51: .*at most 50 levels"),
    "wide by aliases": (aliases(9, 9), "at most 20,000 keys and values"),
    "merged": (aliases(9, 9, "{k: 1}").replace("[", "{<<: [").replace("]", "]}"), "at most 20,000 keys and values"),
    "long by aliases": (aliases(2, 40, "x" * 1000), "at most 1,048,576 characters"),
    "circular": ("a: &a [*a]", r"\*a contains itself"),
    "large": ("#" * 2**20 + "\n", "1,048,577 bytes"),
    "mistagged": ("a: !!bool maybe", "line 1: 'maybe' cannot be read as bool"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_config_past_a_limit_gets_one_line(name, tmp_path):
    (tmp_path / "a.yaml").write_text(LIMITS[name][0])
    with pytest.raises(ValueError, match=LIMITS[name][1]) as caught:
        read_config(tmp_path / "a.yaml")
    assert "\n" not in str(caught.value)


def test_aliases_and_nesting_within_the_limits(tmp_path):
    (tmp_path / "a.yaml").write_text(
        f"deep: {'[' * 49}{']' * 49}\n{aliases(49, 1)}\nb: &b {{k: 1}}\nc: {{<<: *b, j: 2}}"
    )
    config = read_config(tmp_path / "a.yaml")
    assert (config["a2"], config["c"]) == ([["x"]], {"k": 1, "j": 2})
