"""The `localmo` command."""

import os
import sys
import tempfile


def main() -> None:
    try:
        from .application import application
        from .overrides import with_overrides, with_quotes
    except ModuleNotFoundError as error:
        sys.exit(f"localmo needs {error.name}. Install torch_localmo with its extra `experiments`.")
    sys.argv[1:] = with_quotes(sys.argv[1:])
    if int(os.environ.get("RANK", "0")) == 0:
        application()
        return
    # Only rank 0 writes, but Hydra insists on a folder for its own files.
    with tempfile.TemporaryDirectory() as scratch:
        sys.argv[1:] = with_overrides(
            sys.argv[1:], f"hydra.run.dir='{scratch}'", f"hydra.sweep.dir='{scratch}'"
        )
        application()
