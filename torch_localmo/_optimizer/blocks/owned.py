"""Whole tensors whose step one rank takes for all, so that no rank repeats another's matrix products."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..._geometry import Coefficients, Geometry, Term
from ..._geometry.arc import Measured
from ...constraints.retraction import Retraction
from ..ranks import Ranks
from ..ranks.shards import local, own_part, whole
from .block import Block, Stepper

# Builds the owner's block from whole weights and their stacked state.
MakeBlock: TypeAlias = Callable[[list[Tensor], Mapping[str, Tensor]], Block]


class OwnedBlock(Stepper):
    """Every rank keeps the state up to date. The owner alone moves the weights, and sends them at the end.

    All communication is in `begin` and `end`, so that the owners work at the same time in between.

    Args:
        records: Each parameter's state, of which `keys` name the tensors.
        dtype: The type of the arithmetic.
    """

    shards = None

    def __init__(
        self,
        params: Sequence[Tensor],
        records: Sequence[Mapping[str, Any]],
        keys: Sequence[str],
        dtype: torch.dtype,
        geometry: Geometry,
        retraction: Retraction,
        make_block: MakeBlock,
        ranks: Ranks,
        owner: int,
    ) -> None:
        self._params, self._records, self._keys, self._dtype = params, records, keys, dtype
        self.geometry, self.retraction, self._make_block = geometry, retraction, make_block
        self._ranks, self._owner = ranks, owner
        self._block: Block | None = None

    def begin(self, grads: list[Tensor], coefficients: Coefficients, cap: float) -> None:
        self.coefficients, self.cap = coefficients, cap
        weights, grad = _gather(self._params), _gather(grads).to(self._dtype)
        state = {key: _gather([record[key] for record in self._records]) for key in self._keys}
        self.geometry.accumulate(state, grad, coefficients)
        for key, stack in state.items():
            _scatter(stack, [record[key] for record in self._records])
        if self._ranks.own == self._owner:
            self._block = self._make_block(list(weights), state)
            self._block.begin(list(grad), coefficients, cap)

    def observe(self) -> Term | None:
        return None if self._block is None else self._block.aim()

    def squared_size(self) -> Term | None:
        return None if self._block is None else self._block.squared_size()

    def go_to(self, gamma: float) -> Measured | None:
        if self._block is None:
            return None
        measured = self._block.go_to(gamma)
        self._measured = self._block.exactly(measured)
        return measured

    def exactly(self, measured: Measured) -> Measured:
        return self._measured

    def stay(self) -> None:
        if self._block is not None:
            self._block.stay()

    def end(self) -> None:
        block, self._block, first = self._block, None, self._params[0]
        if block is None:
            weights = local(first).new_empty(len(self._params), *first.shape)
        else:
            weights = torch.stack(block.span.params)
        _scatter(self._ranks.broadcast(weights, self._owner), self._params)


def _gather(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack([whole(tensor) for tensor in tensors])


def _scatter(stack: Tensor, tensors: Sequence[Tensor]) -> None:
    for full, tensor in zip(stack, tensors, strict=True):
        local(tensor).copy_(own_part(full, tensor))
