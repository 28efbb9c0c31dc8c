"""A pytest plugin that skips each test, or file of tests, that imports an optional package which is absent.

So the library's tests run with only torch, NumPy, pytest and CVXPY. Any other missing import still fails.
"""

from importlib.util import find_spec

import pytest

# What the extras in pyproject.toml bring, by the names under which they are imported.
OPTIONAL = {
    *("accelerate", "lightning", "pytorch_lightning", "tensorboard", "transformers"),
    *("babel", "charset_normalizer", "dateutil", "hydra", "matplotlib", "omegaconf", "openpyxl", "pandas"),
    *("platformdirs", "puremagic", "pyarrow", "tabulate", "tqdm", "yaml"),
    *("cooper", "fairlearn", "fairret", "geotorch", "humancompatible", "momo", "oxonfair", "prodigyopt"),
    *("deel", "orthogonium", "schedulefree", "sklearn"),
    *("datasets", "gymnasium", "opacus", "peft", "stable_baselines3", "tokenizers", "trl"),
}


def absent_package(error):
    """The optional package whose absence caused the error, or None."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name in OPTIONAL and not find_spec(error.name):
            return error.name
        error = error.__cause__ or error.__context__
    return None


def skip_if_absent(report, error, path):
    if report.failed and (package := absent_package(error)):
        report.outcome, report.longrepr = "skipped", (str(path), 1, f"Skipped: needs {package}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return skip_if_absent(report, report.failed and report.call.excinfo.value, collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    return skip_if_absent(report, call.excinfo and call.excinfo.value, item.path)
