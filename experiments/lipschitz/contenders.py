"""The ways to train a 1-Lipschitz network: each is a kind of layer, an optimizer, and perhaps a set."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

from .networks import Layers


def _orthogonium() -> Layers:
    from orthogonium.layers import AdaptiveOrthoConv2d, OrthoLinear

    return Layers(AdaptiveOrthoConv2d, OrthoLinear)


def _torchlip() -> Layers:
    from deel.torchlip import SpectralConv2d, SpectralLinear

    return Layers(SpectralConv2d, SpectralLinear)


def _orthogonal_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.orthogonal_(layer.weight)
    return layer


def _orthogonal_start() -> Layers:
    return Layers(linear=_orthogonal_linear)


def _normalized() -> Layers:
    return Layers(linear=lambda *sizes: spectral_norm(_orthogonal_linear(*sizes)))


class Contender(NamedTuple):
    label: str
    layers: Callable[[], Layers]
    optimizer: str = "adam"
    in_ball: bool = False
    bounds_convolutions: bool = False
    package: str | None = None

    def why_absent(self) -> str | None:
        if self.package is not None and find_spec(self.package) is None:
            return "it is not installed. The extra `benchmarks` brings it"
        return "it needs torch 2.9" if self.optimizer == "muon" and not hasattr(torch.optim, "Muon") else None


CONTENDERS = {
    "localmo": Contender("LocalLMO", Layers, "localmo", in_ball=True, bounds_convolutions=True),
    "adam_projection": Contender("Adam + projection", _orthogonal_start, in_ball=True),
    "muon_projection": Contender("Muon + projection", _orthogonal_start, "muon", in_ball=True),
    "spectral_norm": Contender("Adam + spectral_norm", _normalized),
    "adam_free": Contender("Adam, unconstrained", _orthogonal_start),
    "orthogonium": Contender("orthogonium", _orthogonium, bounds_convolutions=True, package="orthogonium"),
    "torchlip": Contender("deel-torchlip", _torchlip, bounds_convolutions=True, package="deel"),
}
