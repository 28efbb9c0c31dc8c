"""The `localmo` command."""

import os
import sys


def main() -> None:
    try:
        from .application import application
    except ModuleNotFoundError as error:
        sys.exit(f"localmo needs {error.name}. Install torch_localmo with its extra `experiments`.")
    if int(os.environ.get("RANK", "0")) > 0:
        # Only rank 0 writes, and that includes Hydra's own files.
        sys.argv += ["hydra.run.dir=.", "hydra.output_subdir=null", "hydra/job_logging=none"]
    application()
