"""Starting processes that talk to each other on loopback only."""

import os
import socket
import sys


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**variables):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    own = {"OMP_NUM_THREADS": 1, "GLOO_SOCKET_IFNAME": loopback, **variables}
    return inherited | {name: str(value) for name, value in own.items()}
