import gc

import pytest
import torch
from reduced_precision import SWITCHES, ReducedPrecision

pytest_plugins = ["optional_packages", "pytester"]


def pytest_collection_finish():
    gc.freeze()  # The imported frameworks hold millions of objects, which every collection would visit.


@pytest.fixture(autouse=True)
def _seeded_on_one_thread():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(params=SWITCHES)
def reduced_precision(request):
    if request.param == "one backend" and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs torch 2.9")
    return ReducedPrecision(request.param)
