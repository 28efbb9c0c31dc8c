"""The `localmo` command."""

import os
import sys
import tempfile


def main() -> None:
    try:
        from .application import application
    except ModuleNotFoundError as error:
        sys.exit(f"localmo needs {error.name}. Install torch_localmo with its extra `experiments`.")
    if int(os.environ.get("RANK", "0")) == 0:
        application()
        return
    # Only rank 0 writes, but Hydra insists on a folder for its own files.
    with tempfile.TemporaryDirectory() as scratch:
        _add_overrides(f"hydra.run.dir='{scratch}'", f"hydra.sweep.dir='{scratch}'")
        application()


def _add_overrides(*overrides: str) -> None:
    """Put them right after the user's, since Hydra allows no flag in between."""
    users = [index for index, word in enumerate(sys.argv) if "=" in word and not word.startswith("-")]
    end = users[-1] + 1 if users else len(sys.argv)
    sys.argv[end:end] = overrides
