"""Each public name has an example in its docstring, the examples run, and the API page shows them."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch
from optional_packages import absent_package

from torch_localmo.constraints import registry

ROOT = Path(__file__).parents[2]
INTEGRATIONS = sorted((ROOT / "torch_localmo" / "integrations").glob("[!_]*.py"))
MODULES = [
    "torch_localmo",
    "torch_localmo.functional",
    "torch_localmo.fairness",
    *(f"torch_localmo.integrations.{path.stem}" for path in INTEGRATIONS),
]


def exported(module):
    module = importlib.import_module(module)
    members = {name: getattr(module, name) for name in module.__all__}
    return {name: member for name, member in members.items() if not inspect.ismodule(member)}


def public_names():
    for module in MODULES:
        try:
            yield from ((module, name) for name in exported(module))
        except ImportError as error:
            if (package := absent_package(error)) is None:
                raise
            yield pytest.param(module, None, marks=pytest.mark.skip(reason=f"needs {package}"))


each_name = pytest.mark.parametrize(("module", "name"), list(public_names()))


def docstrings(name, member):
    """Its own, and those of the public methods that it adds to its base classes'."""
    yield name, member.__doc__
    if inspect.isclass(member):
        for attribute in vars(member):
            is_new = attribute[0] != "_" and not any(hasattr(base, attribute) for base in member.__bases__)
            is_new &= not attribute.endswith("_request")  # scikit-learn writes these.
            if is_new and inspect.isroutine(method := getattr(member, attribute)) and method.__doc__:
                yield f"{name}.{attribute}", method.__doc__


@each_name
def test_there_is_an_example(module, name):
    texts, parser = docstrings(name, exported(module)[name]), doctest.DocTestParser()
    assert [owner for owner, text in texts if not parser.get_examples(text or "")] == []


@each_name
def test_the_examples_run(module, name, tmp_path, monkeypatch):
    """Those of a class's methods too. An example may use torch and its module's names without an import."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_classes", dict(registry._classes))
    names = {"__name__": "__main__", "torch": torch, **exported(module)}
    for test in doctest.DocTestFinder().find(names[name], name, globs=names):
        try:
            doctest.DebugRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test)
        except doctest.UnexpectedException as error:
            raised = error.exc_info[1]
            raise raised from raised.__cause__  # The cause may be an absent package, which skips the test.
        except doctest.DocTestFailure as error:
            pytest.fail(f"{error.example.source}gave\n{error.got}instead of\n{error.example.want}")


@each_name
def test_the_api_page_shows_it(module, name):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\.\. auto(?:module|class|function):: (\S+)", page, re.MULTILINE)
    assert module in shown or name in shown
