import os
from datetime import timedelta
from pathlib import Path

import pytest
import torch.distributed as dist


@pytest.fixture(scope="session", autouse=True)
def _process_group():
    store = Path(os.environ["SHARED"], "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), 2, int(os.environ["RANK"]))
    yield
    dist.destroy_process_group()


@pytest.fixture
def rank():
    return dist.get_rank()


@pytest.fixture
def shared(request):
    """A folder that is the same on both ranks."""
    return Path(os.environ["SHARED"], request.node.name)
