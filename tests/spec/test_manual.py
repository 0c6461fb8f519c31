import re
from pathlib import Path

import pytest

from kolmocli.spec import limits, loads

MANUAL = (Path(__file__).parents[2] / "docs" / "model-format.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("text", re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL))
def test_each_example_is_a_model(text):
    assert loads(text).notices == ()


@pytest.mark.parametrize("name", [name for name in vars(limits) if name.isupper()])
def test_each_limit_is_stated(name):
    value = getattr(limits, name)
    stated = f"{value // 2**20} MiB" if name == "FILE_BYTES" else f"{value:,}"
    assert f"| {stated} |" in MANUAL.partition("## Limits")[2]
