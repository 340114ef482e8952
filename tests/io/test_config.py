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
    ],
)
def test_what_cannot_be_read_names_its_cause(raw, message, tmp_path):
    (tmp_path / "a.yaml").write_bytes(raw)
    with pytest.raises(ValueError, match=message):
        read_config(tmp_path / "a.yaml")
