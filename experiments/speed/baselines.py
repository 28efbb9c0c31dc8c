"""What a user would write instead of LocalLMO. None of it calls this library's projections."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_localmo import Constraint, LinfBall, SpectralBall

from ..benchmark.pace import ProjectionBySvd
from ..training.muon import MuonWithAdamW

# geotorch's matrix exponentials take many seconds an iteration beyond this side.
_GEOTORCH_SIDE = 1024


@dataclass
class Entrant:
    """A model, and what is done to it after `backward`."""

    model: nn.Module
    optimizer: torch.optim.Optimizer
    step: Callable[[Tensor], object]


def baselines(model: nn.Module, constraint: Constraint | None, active: bool) -> dict[str, Entrant]:
    """Each trains its own copy of `model`. Adam projects only where the set is `active`."""
    binding = constraint if active else None
    entrants = {
        "adam": _adam(copy.deepcopy(model), binding),
        "fused_adam": _adam(copy.deepcopy(model), binding, fused=True),
    }
    if isinstance(constraint, SpectralBall) and hasattr(torch.optim, "Muon"):
        entrants["muon"] = _muon(copy.deepcopy(model))
    if isinstance(binding, SpectralBall):
        entrants["spectral_norm"] = _parametrized(model, nn.utils.parametrizations.spectral_norm)
        entrants["newton_schulz"] = _newton_schulz(copy.deepcopy(model))
        if all(p.ndim <= 2 and max(p.shape) <= _GEOTORCH_SIDE for p in model.parameters()):
            entrants["geotorch"] = _parametrized(model, _almost_orthogonal)
    return entrants


def _adam(model: nn.Module, constraint: Constraint | None, fused: bool | None = None) -> Entrant:
    optimizer = torch.optim.Adam(model.parameters(), fused=fused)
    matrices = [param.detach() for param in model.parameters() if param.ndim > 1]

    def step(_: Tensor) -> None:
        optimizer.step()
        for matrix in matrices:
            if isinstance(constraint, LinfBall):
                matrix.clamp_(-constraint.radius, constraint.radius)
            elif isinstance(constraint, SpectralBall):
                matrix.copy_(ProjectionBySvd(constraint).project(matrix))

    return Entrant(model, optimizer, step)


def _muon(model: nn.Module) -> Entrant:
    """It bounds the norm of its updates, and not the weights'."""
    muon = MuonWithAdamW([{"params": list(model.parameters())}], lr=1e-3)
    return Entrant(model, muon, lambda _: muon.step())


def _newton_schulz(model: nn.Module) -> Entrant:
    """No optimizer, but a yardstick: Muon's five iterations on each matrix's gradient, in fp32."""
    a, b, c = 3.4445, -4.7750, 2.0315

    def step(_: Tensor) -> None:
        for x in (p.grad.flatten(1).float() for p in model.parameters() if p.grad is not None and p.ndim > 1):
            x = (x if len(x) <= x.shape[1] else x.T) / x.norm().clamp(min=1e-7)
            for _iteration in range(5):
                gram = x @ x.T
                x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)

    return Entrant(model, torch.optim.SGD(model.parameters()), step)


def _almost_orthogonal(module: nn.Module, name: str) -> None:
    """Singular values in (0, 2), which is the nearest that geotorch has to a ball."""
    import geotorch

    # `geotorch.almost_orthogonal` does this too, but in 0.4 it fails on wide matrices.
    manifold = geotorch.AlmostOrthogonal(nn.init.orthogonal_(getattr(module, name)).shape, lam=1.0)
    nn.utils.parametrize.register_parametrization(module, name, manifold, unsafe=True)


def _parametrized(model: nn.Module, attach: Callable[[nn.Module, str], object]) -> Entrant:
    model = copy.deepcopy(model)
    for module, name in list(_matrices(model)):
        attach(module, name)
    return _adam(model, None)


def _matrices(model: nn.Module) -> Iterator[tuple[nn.Module, str]]:
    for module in model.modules():
        yield from ((module, name) for name, p in module.named_parameters(recurse=False) if p.ndim > 1)
