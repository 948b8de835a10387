"""`help()` on any public name stands alone, its example runs, and its signature says what it takes."""

import dataclasses
import doctest
import functools
import inspect
import re
import typing

import pytest
from numpydoc.docscrape import NumpyDocString

from tests.release.record import arguments, public_objects

OBJECTS = public_objects()
CALLABLES = [name for name, thing in OBJECTS.items() if arguments(thing) is not None and "." not in name]
CALLABLES += [name for name, thing in OBJECTS.items() if inspect.isroutine(thing) and callable(thing) and "." in name]
PROPERTIES = [name for name, thing in OBJECTS.items() if isinstance(thing, property | functools.cached_property)]
FUNCTIONS = [name for name in CALLABLES if name[0].islower()]
WITH_EXAMPLES = [name for name in OBJECTS if name in CALLABLES + PROPERTIES and ">>>" in (OBJECTS[name].__doc__ or "")]


def sections(name):
    return NumpyDocString(inspect.getdoc(OBJECTS[name]) or "")


def described(entries):
    """The names that have both a type and a description. One entry may serve several, as in "a, b : str"."""
    return {name.strip(" *\\") for entry in entries if entry.type and entry.desc for name in entry.name.split(",")}


def function_behind(thing):
    if isinstance(thing, property):
        return thing.fget
    if isinstance(thing, functools.cached_property):
        return thing.func
    return thing.__init__ if inspect.isclass(thing) else thing


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_and_the_result_are_described(name):
    thing, doc = OBJECTS[name], sections(name)
    names = {argument[0] for argument in arguments(thing)}
    assert "".join(doc["Summary"])
    if inspect.isclass(thing):
        fields = {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
        assert names <= described(doc["Parameters"]) | (fields & described(doc["Attributes"]))
        return
    assert described(doc["Parameters"]) == names
    if inspect.signature(thing).return_annotation not in (None, typing.NoReturn):
        assert [entry for entry in doc["Returns"] + doc["Yields"] if entry.desc]


@pytest.mark.parametrize("name", CALLABLES + PROPERTIES)
def test_a_docstring_does_not_just_point_to_another(name):
    assert re.match(r"(?!See |As `|Their |Those )\w", inspect.getdoc(OBJECTS[name]) or "")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_an_example(name):
    assert any(line.startswith(">>>") for line in sections(name)["Examples"])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs_alone_and_prints_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(OBJECTS[name]), {}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", CALLABLES + PROPERTIES)
def test_no_public_signature_says_any(name):
    annotations = getattr(function_behind(OBJECTS[name]), "__annotations__", {})
    vague = [argument for argument, hint in annotations.items() if hint is typing.Any or hint == "Any"]
    assert [argument for argument in vague if not argument.startswith("_")] == []
