"""The manual's examples run, and its links lead somewhere."""

import re
import warnings
from pathlib import Path

import pytest

import rdmc_jax as rd

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.examples
@pytest.mark.checked
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    if "TruncationWarning" in page.read_text():  # An example may run too long if its page says so.
        warnings.simplefilter("ignore", rd.TruncationWarning)
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(block, names)
    assert names["rd"] is rd


def test_links_exist_and_every_export_is_described():
    for page in PAGES:  # The site's build checks their anchors too.
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
    interface = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in rd.__all__ if f"rd.{name}" not in interface] == []
