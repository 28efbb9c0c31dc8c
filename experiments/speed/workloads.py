"""The models whose steps are timed, each with real data."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..benchmark.networks import small_cnn
from ..benchmark.problems import Sources
from ..models import mlp

_WORDS, _CONTEXT, _LETTERS = 30_000, 8, 26


@dataclass(frozen=True)
class Workload:
    """A classifier and its rows. `linf_radius` is a little under the largest initial weights."""

    make_model: Callable[[], nn.Module]
    rows: Callable[[Sources], tuple[Tensor, Tensor]]
    linf_radius: float
    batch_size: int = 64


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.ReLU())

    def forward(self, hidden: Tensor) -> Tensor:
        update: Tensor = self.branch(hidden)
        return hidden + update


def _deep() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 64), *(_Residual(64) for _ in range(30)), nn.Linear(64, 10))


def _block() -> nn.Module:
    """One block of GPT-2's size, which reads an image as four strips."""
    block = nn.TransformerEncoderLayer(768, 12, 3072, dropout=0.0, batch_first=True, norm_first=True)
    return nn.Sequential(
        nn.Unflatten(1, (4, 196)), nn.Linear(196, 768), block, nn.Flatten(), nn.Linear(3072, 10)
    )


def _embedding() -> nn.Module:
    words = nn.Embedding(_WORDS, 50)
    nn.init.normal_(words.weight, std=0.01)
    return nn.Sequential(words, nn.Flatten(), nn.Linear(50 * _CONTEXT, _LETTERS))


def _images(sources: Sources) -> tuple[Tensor, Tensor]:
    return sources.fashion[0], sources.fashion[1]


def _pixels(sources: Sources) -> tuple[Tensor, Tensor]:
    return sources.fashion[0].flatten(1), sources.fashion[1]


def _words(sources: Sources) -> tuple[Tensor, Tensor]:
    """A few hashed words, and the first letter of the next."""
    words = sources.text.lower().split()
    codes = torch.tensor([zlib.crc32(word.encode()) % _WORDS for word in words[:-1]])
    return codes.unfold(0, _CONTEXT, 1), torch.tensor([ord(word[0]) % _LETTERS for word in words[_CONTEXT:]])


def mlp_of_size(millions: float) -> Workload:
    width = round((millions * 1e6 / 4 + 98**2) ** 0.5) - 98  # 784 w + 4 w² weights
    return Workload(lambda: mlp(784, [width] * 5, 10), _pixels, 0.8 / width**0.5)


WORKLOADS = {
    "mlp": Workload(lambda: mlp(784, [1536] * 5, 10), _pixels, 0.02),
    "small_mlp": Workload(lambda: mlp(784, [512, 512], 10), _pixels, 0.03),
    "deep": Workload(_deep, _pixels, 0.1),
    "cnn": Workload(small_cnn, _images, 0.1),
    "block": Workload(_block, _pixels, 0.03, batch_size=16),
    "embedding": Workload(_embedding, _words, 0.02),
}
