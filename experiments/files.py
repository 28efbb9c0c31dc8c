"""The files that runs write."""

import json
from pathlib import Path

from torch_localmo._files import write_atomically

__all__ = ["write_atomically", "write_json"]


def write_json(path: Path, content: object) -> None:
    with write_atomically(path) as file:
        file.write(json.dumps(content, indent=2).encode() + b"\n")
