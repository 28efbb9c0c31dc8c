"""The private modules that pickles of earlier releases name. Importing this makes them findable."""

import sys
from types import ModuleType

from ._method.estimate import LevelEstimate, RunningEstimate
from ._method.stats import StepStats
from ._optimizer.loss.intake import Records
from ._optimizer.ranks import Ranks


class Run:
    """A holder of attributes, which `LocalLMO.__setstate__` converts."""


_MOVED: dict[str, list[type]] = {
    "_distributed": [Ranks],
    "_estimate": [LevelEstimate, RunningEstimate],
    "_intake": [Records],
    "_optimizer.intake": [Records],
    "_stats": [StepStats],
    "_step": [Run],
}

for _name, _classes in _MOVED.items():
    _module = sys.modules[f"{__package__}.{_name}"] = ModuleType(f"{__package__}.{_name}")
    vars(_module).update({cls.__name__: cls for cls in _classes})
