"""Short linear sketches of gradients, whose norms are about those of the gradients.

Sketches add up over microbatches and ranks as the gradients do, so the norm is that of the whole batch's.
"""

import numpy as np
import torch
from torch import Tensor

from .newton import Floats
from .values import on_host
from .weights import Weights

BINS = 1021  # A prime, so that a bin does not hold one column of a matrix


def sketch_gradients(loss: Tensor, values: Tensor, weights: Weights) -> Floats:
    """A row for the loss, and one for each value.

    A price matters only where a value and the loss pull on the same weights. So a value's gradient counts
    only in the tensors that the loss reaches, such as a VAE's encoder, unless it has none there.
    """
    gradient = weights.gradient(loss, retain_graph=True) if loss.requires_grad else weights.read().zero_()
    shared = torch.cat([part.any().expand(len(part)) for part in weights.split(gradient)])
    sketches = [_sketch(gradient)]
    for value in values:
        gradient = weights.gradient(value, retain_graph=True)
        sketches.append(contested if (contested := _sketch(gradient * shared)).any() else _sketch(gradient))
    return np.stack(sketches)


def _sketch(gradient: Tensor) -> Floats:
    folded = torch.nn.functional.pad(gradient, (0, -len(gradient) % BINS)).view(-1, BINS)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(folded), 1))
    return on_host((folded * torch.from_numpy(signs).to(folded)).sum(0))
