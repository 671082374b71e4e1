"""The docstrings of the public API explain every argument, and their examples run."""

import doctest
import inspect
import re

import pytest

import tilestream
from tilestream.products.options import RunKeywords

PUBLIC = [name for name in tilestream.__all__ if name != "__version__"]
FUNCTIONS = [name for name in PUBLIC if inspect.isfunction(getattr(tilestream, name))]
KERNEL_API = [
    name for name in PUBLIC if getattr(tilestream, name).__module__.endswith("declarations")
]


def explained(docstring):
    """The names that head the entries of numpydoc's sections: `a : type`, or `a, b`."""
    heads = re.findall(r"^(\**\w+(?:, \**\w+)*)(?: : .*)?\n {4}\S", docstring, re.M)
    return {name.strip("*") for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", FUNCTIONS + KERNEL_API)
def test_every_argument_is_explained(name):
    thing = getattr(tilestream, name)
    known = explained(inspect.getdoc(thing))
    if name.endswith("Kernel"):  # the fields that all kinds share are explained once
        known |= explained(inspect.getdoc(tilestream.PixelKernel))
    if name == "run":  # it lists its options one by one, and the other functions refer to it
        known.add("options")
    assert set(inspect.signature(thing).parameters) <= known


def test_run_explains_each_of_its_options():
    assert set(RunKeywords.__annotations__) <= explained(inspect.getdoc(tilestream.run))


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(getattr(tilestream, name), name, globs={})
    assert any(test.examples for test in tests)
    runner = doctest.DocTestRunner()
    for test in tests:
        runner.run(test)
    assert not runner.failures
