"""The examples, links and names of the manual."""

import re
from pathlib import Path

import pytest

import mphsparse as mph

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


@pytest.mark.parametrize("name", PAGES)
def test_the_examples_run_and_the_links_hold(name):
    text, namespace = PAGES[name].read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, name, "exec"), namespace)
    for target in re.findall(r"\]\(([\w./-]+\.(?:md|svg|png))", text):
        assert (PAGES[name].parent / target).exists()
    assert name == "README.md" or f"docs/{name}" in PAGES["README.md"].read_text(encoding="utf-8")


def test_the_reference_has_every_public_name():
    words = set(re.findall(r"`(\w+)", PAGES["api.md"].read_text(encoding="utf-8")))
    assert set(mph.__all__) <= words


@pytest.mark.parametrize("page", ["methods.md", "architecture.md"])
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`([\w/]+/\w+\.py)`", PAGES[page].read_text(encoding="utf-8"))
    assert paths
    assert [path for path in paths if not (ROOT / "mphsparse" / path).exists() and not (ROOT / path).exists()] == []
