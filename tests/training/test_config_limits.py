import pytest

from tests.commands import refusal
from tests.io.test_config import LIMITS
from torchbf_training.cli import main


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("option", "name"), [("--config", "wide by aliases"), ("--data", "wide by aliases"), ("--model.network", "nested")]
)
def test_a_sections_own_file_has_the_limits_too(option, name, tmp_path, capsys):
    text, message = LIMITS[name]
    (tmp_path / "a.yaml").write_text(text)
    assert message in refusal(capsys, ["fit", option, str(tmp_path / "a.yaml")], command=main)
