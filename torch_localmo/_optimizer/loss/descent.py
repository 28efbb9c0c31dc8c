"""Measuring a step's descent, `-<next gradient, step>`, on a sample of the weights."""

import random
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints._numerics.precision import widen
from ..ranks.shards import flat_part, shard_count

# About this many entries stand for a tensor that has more.
_ENTRIES = 1024


class _Kind(NamedTuple):
    """Tensors that agree in this are sampled together."""

    device: torch.device
    stride: int
    shards: int


class DescentSample:
    """Some entries of the weights, as they were before a step.

    Args:
        step: Chooses the entries. They differ between steps, so that their errors average out.
    """

    def __init__(self, params: Sequence[Tensor], step: int) -> None:
        self._offset = random.Random(step).getrandbits(32)
        self._params: dict[_Kind, list[Tensor]] = defaultdict(list)
        for param in params:
            if param.requires_grad and param.grad is not None:
                shards = shard_count(param)
                # An odd stride does not stay in one column of a matrix whose width is a power of two.
                stride = param.numel() // shards // _ENTRIES | 1
                self._params[_Kind(param.device, stride, shards)].append(param)
        self._before = {kind: self._entries(own, kind) for kind, own in self._params.items()}

    def terms(self) -> list[Tensor]:
        """Their sum, averaged over the ranks, estimates the descent. Ask once the next gradient is there."""
        terms = []
        for kind, params in self._params.items():
            before, now = self._before[kind], self._entries(params, kind)
            grads = self._entries([torch.zeros_like(p) if p.grad is None else p.grad for p in params], kind)
            if (now.shape, now.device, now.dtype) == (before.shape, before.device, before.dtype):
                terms.append(torch.dot(grads.to(now), before - now) * (kind.stride * kind.shards))
        return terms

    def _entries(self, tensors: Sequence[Tensor], kind: _Kind) -> Tensor:
        flat = [flat_part(tensor) for tensor in tensors]
        if kind.stride > 1:
            flat = [entries[self._offset % kind.stride :: kind.stride] for entries in flat]
        return widen(torch.cat([entries.to(flat[0].device) for entries in flat]))
