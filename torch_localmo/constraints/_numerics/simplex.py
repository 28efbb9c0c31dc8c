"""The projection on a simplex, which is also that on an ℓ1 ball and on a nuclear ball's singular values."""

import torch
from torch import Tensor


def project_on_simplex(x: Tensor, total: float) -> Tensor:
    """Each row's `max(x - level, 0)`, with the level at which it sums to `total` (Held et al., 1974)."""
    # Measuring from the top keeps the sum exact however far away x is.
    x = x - x.amax(-1, keepdim=True)
    # Only entries within `total` of the top can stay. Written so that NaN is kept, and spreads to the result.
    candidates = int((~(x < -total)).sum(-1).max())
    descending = x.topk(candidates).values
    counts = torch.arange(1, candidates + 1, device=x.device)
    level = ((descending.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    return (x - level).clamp(min=0)
