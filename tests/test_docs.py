"""The examples, links and names of the manual. `.ci/docs` builds it as a site, and checks the links to headings."""

import re

import pytest

import mphsparse as mph
from docs.tools import examples, sources

PAGES = {page.name: page for page in examples.pages()}
README = PAGES["README.md"].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_the_examples_print_what_the_page_shows(name):
    results = list(examples.run(PAGES[name]))
    assert len(results) == PAGES[name].read_text(encoding="utf-8").count("```python")
    for example, printed in results:
        shown = example["output"] or ""
        if not shown and "Warning: " not in printed:
            continue  # a page may leave out the output, but not a warning
        advice = f"If the change is right, run python -m docs.tools.examples on {name}."
        assert examples.agree(shown, printed), f"{example['code']}\nshows\n{shown}\nbut prints\n{printed}\n{advice}"


@pytest.mark.parametrize("name", PAGES)
def test_the_links_hold_and_the_readme_lists_the_page(name):
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|svg|png))", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
    assert name == "README.md" or f"\n{name.removesuffix('.md')}\n" in sources.home_page(README)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("se  0.1234", "se 0.1235", True),
        ("error 3e-16, 7 iterations", "error 1e-09, 8 iterations", True),
        ("se 0.1234", "se 0.1254", False),
        ("se 0.1234", "se -0.1234", False),
        ("se 0.1234", "sd 0.1234", False),
        ("df 2000", "df 2001", False),
        ("count 30.0", "count 30.1", False),
        ("p 0.01", "p 0.01 0.02", False),
        ("", "DataWarning: doubt", False),
    ],
)
def test_outputs_agree_only_up_to_rounding(shown, printed, same):
    assert examples.agree(shown, printed) is same


def test_an_update_writes_output_warnings_and_figures(tmp_path):
    (tmp_path / "figures").mkdir()
    page = tmp_path / "page.md"
    first = "```python\nimport warnings, mphsparse\nwarnings.warn('doubt', mphsparse.DataWarning)\nx = 2\n```\n"
    second = "```python\nimport matplotlib.pyplot as plt\nplt.plot([x])\nprint(x)\n```\n"
    image = "\n![A line](figures/line.svg)\n"
    page.write_text(f"{first}\nText.\n\n{second}\n```text\n1\n```\n{image}")
    examples.update(page)
    assert (
        page.read_text() == f"{first}\n```text\nDataWarning: doubt\n```\n\nText.\n\n{second}\n```text\n2\n```\n{image}"
    )
    assert "<svg" in (tmp_path / "figures" / "line.svg").read_text()


def test_the_reference_has_a_page_for_every_public_name(tmp_path):
    (tmp_path / "api.md").write_text("# API\n\n## Results\n")
    sources.write_reference(tmp_path)
    text = "".join(page.read_text() for page in (tmp_path / "reference").iterdir())
    documented = set(re.findall(r"auto(?:function|class|exception):: (\w+)", text))
    assert set(mph.__all__) - {"datasets", "plots"} | {"anes96", "wave_margins"} <= documented


@pytest.mark.parametrize("page", ["methods.md", "papers.md", "architecture.md"])
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`([\w/]+/\w+\.py)`", PAGES[page].read_text(encoding="utf-8"))
    assert paths
    folders = [examples.ROOT / "mphsparse", examples.ROOT]
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []
