"""Norms of layers and models, by slow and obvious means."""

import copy
import math

import torch
import torch.nn.functional as F


def jacobian_norm(model, x):
    """The model is cast to 64 bits. It may write into its input, and return several tensors."""

    def flat(x):
        outputs = model(x.clone())
        return torch.cat([one.flatten() for one in (outputs if isinstance(outputs, tuple) else [outputs])])

    model.double()
    jacobian = torch.autograd.functional.jacobian(flat, x.double(), vectorize=True)
    return float(torch.linalg.matrix_norm(jacobian.reshape(-1, x.numel()), 2))


@torch.no_grad()
def explicit_norm(layer, lengths):
    """The largest singular value of a convolution's matrix, on inputs of these lengths."""
    layer, shape = copy.deepcopy(layer).double(), (layer.in_channels, *lengths)
    layer.bias = None
    basis = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    return float(torch.linalg.matrix_norm(layer(basis).flatten(1), 2))


@torch.no_grad()
def symbol_norm(layer, points=24):
    """A zero-padded convolution's norm on large inputs, from below: its norm on a periodic one.

    The responses to an impulse at each phase of the stride give one matrix for each frequency.
    """
    weight, dims = layer.weight.double(), layer.weight.ndim - 2
    points, channels = points * (8 if dims == 1 else 1), weight.shape[1] * layer.groups
    impulses = torch.eye(channels * math.prod(layer.stride), dtype=torch.float64).view(
        -1, channels, *layer.stride
    )
    impulses = F.pad(impulses, [n for stride in layer.stride[::-1] for n in (0, stride * (points - 1))])
    reach = [
        n for size, step in zip(weight.shape[2:], layer.dilation, strict=True) for n in (step * (size - 1), 0)
    ]
    periodic = F.pad(impulses, reach[::-1], "circular")
    responses = getattr(F, f"conv{dims}d")(
        periodic, weight, None, layer.stride, 0, layer.dilation, layer.groups
    )
    symbols = torch.fft.rfftn(responses, dim=tuple(range(2, 2 + dims))).flatten(2).permute(2, 0, 1)
    return float(torch.linalg.matrix_norm(symbols, 2).max())
