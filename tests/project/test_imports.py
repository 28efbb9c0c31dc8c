"""Imports run one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
UPWARDS = [
    "constraints",
    "_lipschitz",
    "_geometry",
    "_method",
    "_optimizer",
    "_budget",
    "_model",
    "fairness",
    "_training",
    "_tabular",
    "integrations",
    "experiments",
]
# What the command shares with the estimator.
SHARED = {"_errors", "_files", "_tabular", "_training"}


def imports_in(folder):
    """Each file's imports from this project, as the parts of their names after `torch_localmo`."""
    for path in folder.rglob("*.py"):
        package = ".".join(["torch_localmo", folder.name, *path.relative_to(folder).parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                origin = "" if isinstance(node, ast.Import) else "." * node.level + (node.module or "")
                for alias in node.names:
                    top, *parts = f"{resolve_name(origin, package)}.{alias.name}".strip(".").split(".")
                    if top == "torch_localmo" and parts:
                        yield path.name, parts


@pytest.mark.parametrize("layer", UPWARDS[:-1])
def test_no_layer_imports_a_higher_one(layer):
    found, higher = list(imports_in(ROOT / "torch_localmo" / layer)), UPWARDS[UPWARDS.index(layer) + 1 :]
    assert found
    assert [(file, parts) for file, parts in found if parts[0] in higher] == []


def test_the_experiments_import_no_private_name_of_the_library():
    library = [(file, parts) for file, parts in imports_in(ROOT / "experiments") if parts[0] != "experiments"]
    assert library
    library = [found for found in library if found[1][0] not in SHARED]
    assert [found for found in library if any(p[0] == "_" and p[-1] != "_" for p in found[1])] == []
