import subprocess
import sys
from pathlib import Path

import pytest
import torch
from processes import environment


@pytest.mark.skipif(torch.__version__ < "2.7", reason="gloo cannot average there; see docs/distributed.md")
@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_hsdp_tensor_parallelism_and_every_placement_equal_the_plain_loop(tmp_path):
    here = Path(__file__).parent
    command = [sys.executable, here / "four_ranks.py", tmp_path / "store"]
    subprocess.run(command, env=environment(PYTHONPATH=here.parent / "helpers"), check=True, timeout=600)
