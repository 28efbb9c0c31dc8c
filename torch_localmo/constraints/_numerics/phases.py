"""Any convolution as one with stride 1, no dilation and no groups, on an input that needs no padding."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

PADDING_MODES = ("zeros", "circular", "reflect", "replicate")


class Phases(NamedTuple):
    """Rearranges a stack of kernels of one `shape` into kernels of equal norm, with no stride or groups.

    A convolution with stride `s` equals one with stride 1 on the `s` phases of its input. The result has the
    shape `(kernels × groups, *taps, rows, columns)`, with no more rows than columns.
    """

    shape: tuple[int, ...]
    stride: tuple[int, ...]
    groups: int

    @classmethod
    def of(cls, shape: Sequence[int], stride: Sequence[int] = (), groups: int = 1) -> "Phases":
        """A matrix counts as a kernel of one tap."""
        sizes = tuple(shape[2:]) or (1,)
        return cls((*shape[:2], *sizes), tuple(stride) or (1,) * len(sizes), groups)

    @property
    def is_matrix(self) -> bool:
        """Whether no two windows overlap, as in a patch embedding."""
        return max(self.taps) == 1

    @property
    def counts(self) -> list[int]:
        return [min(stride, size) for stride, size in zip(self.stride, self.shape[2:], strict=True)]

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(math.ceil(size / count) for size, count in zip(self.shape[2:], self.counts, strict=True))

    @property
    def sides(self) -> tuple[int, int]:
        return self.shape[0] // self.groups, self.shape[1] * math.prod(self.counts)

    def split(self, stack: Tensor) -> Tensor:
        padding = [
            n for size, count in zip(self.shape[2:], self.counts, strict=True) for n in (-size % count, 0)
        ]
        cut = F.pad(stack.reshape(-1, *self.shape), padding[::-1]).reshape(self._cut_shape())
        matrices = cut.permute(self._order()).reshape(len(cut), *self.taps, *self.sides)
        return matrices.mT if self.sides[0] > self.sides[1] else matrices

    def join(self, kernels: Tensor) -> Tensor:
        """The adjoint of `split`, which also undoes it."""
        matrices = kernels.mT if self.sides[0] > self.sides[1] else kernels
        order, cut_shape = self._order(), self._cut_shape()
        cut = matrices.reshape([cut_shape[dim] for dim in order]).movedim(tuple(range(len(order))), order)
        padded = cut.reshape(
            -1, *self.shape[:2], *(t * c for t, c in zip(self.taps, self.counts, strict=True))
        )
        return padded[(slice(None), *map(slice, self.shape))]

    def _cut_shape(self) -> list[int]:
        pairs = zip(self.taps, self.counts, strict=True)
        return [-1, self.sides[0], self.shape[1], *(n for pair in pairs for n in pair)]

    def _order(self) -> tuple[int, ...]:
        end = 3 + 2 * len(self.stride)
        return (0, *range(3, end, 2), 1, 2, *range(4, end, 2))


class Window(NamedTuple):
    """How a convolution moves along one dimension."""

    size: int
    stride: int
    dilation: int
    padding: tuple[int, int]

    def unpadded(self, mode: str, length: int | None = None) -> tuple[int, int]:
        """A stride and a count: the layer's squared norm is at most `count` times that of `Phases` with it.

        That holds for inputs of this `length`, or with None, of any.
        """
        # The windows skip all but every gcd-th entry. On those, dilation only relabels the frequencies.
        stride = self.stride // math.gcd(self.stride, self.dilation)
        if mode == "zeros" or not any(self.padding):
            return stride, 1
        extra_outputs = max(0, sum(self.padding) - self.dilation * (self.size - 1))
        if mode == "circular":
            # The outputs are those of a periodic input. A stride that does not divide it mixes the phases.
            keeps_phases = length is not None and length % self.stride == 0
            return (stride if keeps_phases else 1), 1 + math.ceil(
                extra_outputs / (length or max(self.padding))
            )
        if self.stride == 1 and not extra_outputs and (mode == "reflect" or max(self.padding) == 1):
            return 1, 2  # The input and its mirror image form one period.
        return stride, repeats_by_padding(mode, self.padding)


def repeats_by_padding(mode: str, padding: tuple[int, int]) -> int:
    """Along one dimension, the most copies of one entry in the padded input."""
    if mode == "zeros":
        return 1
    return 1 + sum(max(0, side) if mode == "replicate" else side > 0 for side in padding)


def unpadded(
    shape: Sequence[int], windows: Sequence[Window], groups: int, mode: str, lengths: Sequence[int] = ()
) -> tuple[Phases, float]:
    """The layer's norm is at most that of these phases times this gain, which is 1 under zero padding."""
    pairs = [window.unpadded(mode, lengths[dim] if lengths else None) for dim, window in enumerate(windows)]
    return Phases.of(shape, [stride for stride, _ in pairs], groups), math.sqrt(
        math.prod(n for _, n in pairs)
    )
