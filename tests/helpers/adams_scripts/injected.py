"""A gradient that is injected under a loss whose value says nothing."""

import torch

from torch_localmo import LocalLMO


def inject(point, optimizer, steps, offset=0.0):
    """Descend the gradient of `|point - 1|²`."""
    for step in steps:
        optimizer.zero_grad()
        f = (point - 1).square().sum()
        loss = f - f.detach() + offset + 1e-8 * (step % 2)
        loss.backward()
        optimizer.step(**({"loss": loss} if isinstance(optimizer, LocalLMO) else {}))


def score(cls, seed, **options):
    """Where 500 steps from 0 end."""
    point = torch.zeros(1, requires_grad=True)
    inject(point, cls([point], **options), range(500))
    return point.item()
