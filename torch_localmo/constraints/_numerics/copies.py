"""A set's tensors on each device, uploaded once."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

Copy = TypeVar("Copy")

# Kept apart from the sets, so that no pickle or checkpoint holds a device's tensors.
_copies = WeakIdKeyDictionary()


def cached_copy(owner: object, sources: Sequence[object], place: Hashable, make: Callable[[], Copy]) -> Copy:
    """The result of `make` for this place, made anew once a source is replaced or changed in place."""
    stamp = [(id(s), s.is_inference() or s._version) if isinstance(s, Tensor) else s for s in sources]
    copies = _copies.setdefault(owner, {})
    if place not in copies or copies[place][0] != stamp:
        # Holding the sources keeps their ids from being reused.
        copies[place] = stamp, sources, make()
    copy: Copy = copies[place][2]
    return copy
