"""Modules that earlier releases had here, and that programs and pickles may still name."""

import importlib
import sys


def keep_importable(package: str, home: str, names: str) -> None:
    """Let each of the modules `names` in the library's `home` be imported from `package` too."""
    for name in names.split():
        module = importlib.import_module(f"torch_localmo.{home}.{name}")
        sys.modules[f"{package}.{name}"] = module
        setattr(sys.modules[package], name, module)
