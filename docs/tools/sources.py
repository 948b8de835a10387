"""Gather the sources of the site in a folder: `python -m docs.tools.sources FOLDER`. `.ci/docs` then builds them.

The README becomes the home page, and its tables of pages the navigation. The figures are drawn afresh. The reference
gets a page for each name in `mphsparse.__all__`.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

import mphsparse as mph
from docs.tools import examples

# A name goes under the first heading that has its package. Results and errors are told by their classes.
PACKAGES = {
    "Fitting": {"fitting", "regressing", "latent.api", "latent.markov", "regression.api", "tables.api"},
    "Data": {"data"},
    "Quantities": {"quantities", "results.functions"},
    "Models": {"models", "latent", "regression"},
    "Results": {"results", "inference", "tables"},
    "Errors and warnings": {"errors"},
    "Plots": {"plots"},
    "Data that ship": {"datasets"},
}
OTHER = "Other"


def public_objects() -> dict[str, object]:
    """Everything exported, by its name within mphsparse. A module stands for its public functions."""
    found = {}
    for name in mph.__all__:
        thing = getattr(mph, name)
        if not inspect.ismodule(thing):
            found[name] = thing
            continue
        for member, function in inspect.getmembers(thing, inspect.isfunction):
            if function.__module__.startswith(thing.__name__) and not member.startswith("_"):
                found[f"{name}.{member}"] = function
    return found


def heading_of(thing: object) -> str:
    """The part of the reference that lists a function or a class."""
    if inspect.isclass(thing) and issubclass(thing, mph.Result):
        return "Results"
    for heading, packages in PACKAGES.items():
        if any(f"{thing.__module__}.".startswith(f"mphsparse.{package}.") for package in packages):
            return heading
    return OTHER


def write_reference(folder: Path) -> None:
    """Write a page for each name, and one for each heading. api.md gets the list of those."""
    reference = folder / "reference"
    reference.mkdir()
    names: dict[str, list[str]] = {heading: [] for heading in [*PACKAGES, OTHER]}
    for name, thing in sorted(public_objects().items(), key=lambda item: item[0].lower()):
        names[heading_of(thing)].append(name)
        (reference / f"{_stem(name)}.rst").write_text(_page_of(name, thing), encoding="utf-8")

    parts = {heading: f"all-{heading.lower().replace(' ', '-')}" for heading in names if names[heading]}
    for heading, stem in parts.items():
        lines = [heading, "=" * len(heading), "", ".. currentmodule:: mphsparse", ""]
        lines += [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in names[heading]), ""]
        lines += [".. toctree::", "   :hidden:", "", *(f"   {_stem(name)}" for name in names[heading]), ""]
        (reference / f"{stem}.rst").write_text("\n".join(lines), encoding="utf-8")

    api = folder / "api.md"
    contents = _toctree([f"reference/{stem}" for stem in parts.values()], ":maxdepth: 1")
    api.write_text(api.read_text(encoding="utf-8").replace("\n## ", f"{contents}\n## ", 1), encoding="utf-8")


def _stem(name: str) -> str:
    """A file name. `Lasso` and `lasso` must differ on a file system that ignores case."""
    return f"{name}-class" if name[0].isupper() else name


def _page_of(name: str, thing: object) -> str:
    module, _, own_name = f"mphsparse.{name}".rpartition(".")
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(thing):
        lines += [f".. autofunction:: {own_name}"]
    elif issubclass(thing, BaseException):
        lines += [f".. autoexception:: {own_name}", "   :show-inheritance:"]
    else:
        lines += [f".. autoclass:: {own_name}", "   :members:", "   :inherited-members: tuple"]
    return "\n".join(lines) + "\n"


def _toctree(entries: list[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def home_page(readme: str) -> str:
    """The README, with a part of the navigation for each table of pages under a heading of the third level."""
    text = readme.replace("](docs/", "](").replace("](LICENSE)", "](license.md)")
    for caption, table in re.findall(r"^### (.+)\n\n((?:\|.*\n)+)", text, re.MULTILINE):
        text += _toctree(
            re.findall(r"^\| \[.*?\]\(([\w-]+)\.md\)", table, re.MULTILINE), ":hidden:", f":caption: {caption}"
        )
    return text


def main(folder: Path) -> None:
    """Fill a new folder with the sources."""
    shutil.copytree(examples.ROOT / "docs", folder, ignore=shutil.ignore_patterns("tools", "figures"))
    (folder / "figures").mkdir()
    readme = (examples.ROOT / "README.md").read_text(encoding="utf-8")
    (folder / "index.md").write_text(home_page(readme), encoding="utf-8")
    terms = (examples.ROOT / "LICENSE").read_text(encoding="utf-8")
    (folder / "license.md").write_text(f"---\norphan: true\n---\n# License\n\n```text\n{terms}```\n", encoding="utf-8")
    for page in sorted(folder.glob("*.md")):
        if "](figures/" in page.read_text(encoding="utf-8"):  # the tests check the output of every page
            examples.update(page)
    write_reference(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
