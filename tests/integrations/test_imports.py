import importlib.util
import subprocess
import sys

import pytest


def test_the_library_imports_no_optional_package():
    code = "import sys, torch_localmo; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    optional = {
        "accelerate",
        "hydra",
        "lightning",
        "matplotlib",
        "pandas",
        "sklearn",
        "tensorboard",
        "transformers",
    }
    assert optional.isdisjoint(loaded.split())


@pytest.mark.parametrize(
    ("integration", "missing"),
    [
        ("lightning", "lightning.pytorch"),
        ("huggingface", "accelerate.optimizer"),
        ("sklearn", "sklearn.base"),
    ],
)
def test_an_integration_names_the_package_that_it_lacks(monkeypatch, integration, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    spec = importlib.util.find_spec(f"torch_localmo.integrations.{integration}")
    with pytest.raises(ImportError, match="pip install"):
        spec.loader.exec_module(importlib.util.module_from_spec(spec))
