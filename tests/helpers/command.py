"""Running the `localmo` command inside the test's process, which saves importing torch again."""

import json
import sys
from unittest import mock

from torch_localmo.experiments.cli import main


def localmo(folder, *overrides):
    """Run the command into `folder`, and return its metrics."""
    arguments = ["localmo", f"hydra.run.dir='{folder}'", "trainer.progress=false", *overrides]
    with mock.patch.object(sys, "argv", arguments):
        main()
    return json.loads((folder / "metrics.json").read_text())
