"""Record what a release promises: `python -m tests.release.record`, once, on the released commit.

It writes a folder named after the version, which `test_releases.py` holds every later version to.
"""

import dataclasses
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd

import mphsparse as mph


def public_members(cls):
    """The names that a class of ours defines, inherits from another of ours, or has as dataclass fields."""
    names = {name for base in cls.__mro__ if base.__module__.startswith("mphsparse") for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def public_objects():
    """Every public function, class and member, by its dotted name. A field without a default is None."""
    found = {name: getattr(mph, name) for name in mph.__all__ if not inspect.ismodule(getattr(mph, name))}
    for module in (mph.datasets, mph.plots):
        prefix = module.__name__.rpartition(".")[2]
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__ and not name.startswith("_"):
                found[f"{prefix}.{name}"] = function
    for name, cls in list(found.items()):
        if inspect.isclass(cls):
            found.update({f"{name}.{member}": getattr(cls, member, None) for member in public_members(cls)})
    return dict(sorted(found.items()))


def arguments(thing):
    """Each argument as [name, kind, default]; None for what users cannot call, such as the class of a result."""
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_exception or not callable(thing):
        return None
    parameters = inspect.signature(thing).parameters.values()
    if any(argument.name.startswith("_") for argument in parameters):
        return None
    return [
        [argument.name, argument.kind.name, None if argument.default is argument.empty else repr(argument.default)]
        for argument in parameters
        if argument.name != "self"
    ]


def tables():
    """One table of each kind that is stored differently. `test_releases.py` states what each holds."""
    answers = pd.DataFrame({"before": ["low", "high", "high", None, None], "after": [1, 2, np.nan, 2, np.nan]})
    return {
        "from_array": mph.Table.from_array([[30, 12], [0, 20.5]], names=["a", "b"], levels=["no", "yes"]),
        "dropped": mph.Table.from_frame(answers, missing="drop"),
        "incomplete": mph.Table.from_frame(answers, levels={"before": ["low", "high"]}, missing="keep"),
    }


def examples(root):
    """The Python blocks of the README and the manual, by page."""
    pages = [root / "README.md", *sorted((root / "docs").glob("*.md"))]
    blocks = {page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in pages}
    return {name: "".join(own).splitlines() for name, own in blocks.items() if own}


def main():
    folder = Path(__file__).parent / mph.__version__
    folder.mkdir()
    lines = [f"{json.dumps(name)}: {json.dumps(arguments(thing))}" for name, thing in public_objects().items()]
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "examples.json").write_text(json.dumps(examples(Path(mph.__file__).parents[1]), indent=1) + "\n")
    (folder / "tables.pickle").write_bytes(pickle.dumps(tables()))


if __name__ == "__main__":
    main()
