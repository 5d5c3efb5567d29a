"""The manual's map of the paper points at things that exist."""

import re

from tests.helpers import ROOT

PAGES = "".join((ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("paper", "bounds"))


def test_every_test_that_the_manual_names_exists():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", PAGES))
    assert len(named) > 20
    assert named - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE)) == set()
