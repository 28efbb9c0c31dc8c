"""Which entries a block covers, and the memory that it works in."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ranks.shards import is_sharded, local


class Buffer(NamedTuple):
    """A tensor of a block's shape, and its views in the shapes of the block's pieces."""

    whole: Tensor
    parts: list[Tensor]


class Span:
    """A slice of a large tensor, a whole tensor, or several small ones.

    Args:
        dtype: The type of the arithmetic.
        rows: If given, the span is only this slice of its one parameter.
        end_to_end: Whether the pieces are laid end to end. Otherwise they have one shape and are stacked.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        dtype: torch.dtype,
        rows: slice | None = None,
        end_to_end: bool = False,
    ) -> None:
        self.params, self.dtype, self.rows = list(params), dtype, rows
        self._sharded = is_sharded(params[0])
        pieces = self.pieces(self.params)
        self.device, self._shapes = pieces[0].device, [piece.shape for piece in pieces]
        self.size = sum(map(math.prod, self._shapes))
        self.shape = (self.size,) if end_to_end else (len(pieces), *self._shapes[0])

    def pieces(self, tensors: list[Tensor]) -> list[Tensor]:
        """The span's part of each tensor, given one tensor for each parameter."""
        if self._sharded:
            tensors = [local(tensors[0])]
        return tensors if self.rows is None else [tensors[0][self.rows]]

    def view(self, pieces: list[Tensor]) -> Tensor | None:
        """The pieces in the span's shape and dtype, if that needs no copy."""
        if len(pieces) == 1 and pieces[0].dtype == self.dtype and pieces[0].is_contiguous():
            return pieces[0].view(self.shape)
        return None

    def read(self, pieces: list[Tensor], buffer: Callable[[], Buffer]) -> Tensor:
        """The pieces in the span's shape and dtype: a view if one will do, and else a copy in `buffer`."""
        if (view := self.view(pieces)) is not None:
            return view
        whole, parts = buffer()
        torch._foreach_copy_(parts, pieces)
        return whole

    def buffer(self, memory: Tensor | None = None) -> Buffer:
        """A buffer in this contiguous memory, or in memory of its own."""
        if memory is None:
            memory = torch.empty(self.size, dtype=self.dtype, device=self.device)
        chunks = memory.view(-1).split([math.prod(shape) for shape in self._shapes])
        parts = [chunk.view(shape) for chunk, shape in zip(chunks, self._shapes, strict=True)]
        return Buffer(memory.view(self.shape), parts)


class Temporaries(NamedTuple):
    """Their contents last for one call of a block."""

    first: Buffer
    second: Buffer
    point: Buffer


class Workspace:
    """Memory that all blocks share, so that it stays in the cache."""

    def __init__(self) -> None:
        self._memory: dict[Hashable, list[Tensor]] = {}

    def temporaries(self, span: Span) -> Temporaries:
        key = (span.device, span.dtype)
        if key not in self._memory or len(self._memory[key][0]) < span.size:
            # Each starts its own allocation, since BLAS rounds differently at another alignment.
            self._memory[key] = [span.buffer().whole.view(-1) for _ in Temporaries._fields]
        return Temporaries(*(span.buffer(flat[: span.size]) for flat in self._memory[key]))
