"""Runs the tests in on_each_rank/ in two processes at once, which then start up only once.

To run some of them: ON_EACH_RANK="-k fsdp" pytest tests/distributed
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from processes import environment, free_port


def test_on_two_ranks(tmp_path):
    files = sorted(Path(__file__).parent.glob("on_each_rank/check_*.py"))
    command = [sys.executable, "-m", "pytest", "-qx", "--tb=short", "-p", "no:cacheprovider", *files]
    command += shlex.split(os.environ.get("ON_EACH_RANK", ""))
    shared = {"WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "SHARED": tmp_path}
    logs, ranks = [tmp_path / f"rank{rank}.log" for rank in range(2)], []
    try:
        for rank, log in enumerate(logs):
            variables = environment(RANK=rank, LOCAL_RANK=rank, LOCAL_WORLD_SIZE=2, **shared)
            with log.open("w") as output:
                ranks.append(subprocess.Popen(command, env=variables, stdout=output, stderr=output))
        assert [process.wait(timeout=600) for process in ranks] == [0, 0]
    finally:
        for process, log in zip(ranks, logs, strict=False):
            process.kill()
            print(log.read_text())
