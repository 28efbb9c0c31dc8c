import copy
import math
import random
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

from torch_localmo import LocalLMO, SpectralBall, lipschitz_bound, param_groups
from torch_localmo._lipschitz import _RULES

ACTIVATIONS = [
    *(
        kind()
        for kind in (nn.ReLU, nn.ReLU6, nn.Hardtanh, nn.Tanh, nn.Softsign, nn.LogSigmoid, nn.Softshrink)
    ),
    *(kind() for kind in (nn.Tanhshrink, nn.Sigmoid, nn.Hardsigmoid, nn.Mish, nn.SiLU, nn.GELU, nn.SELU)),
    nn.Hardswish(),
    nn.GELU("tanh"),
    nn.LeakyReLU(0.1),
    nn.LeakyReLU(-3.0),
    nn.PReLU(init=-2.0),
    nn.ELU(0.5),
    nn.ELU(2.5),
    nn.CELU(3.0),
    nn.Softplus(beta=4.0),
]


def jacobian_norm(model, x):
    jacobian = torch.func.jacrev(model.double())(x.double())
    return float(torch.linalg.matrix_norm(jacobian.detach().reshape(-1, x.numel()), 2))


def random_window(rng, dims):
    return {
        key: tuple(rng.randint(1, top) for _ in range(dims))
        for key, top in [("kernel_size", 4), ("stride", 3)]
    }


def norms_that_fit(layer, channels, dims, rng):
    """Jacobian norms at random inputs, small ones above all, for there padding repeats entries most."""
    for size in {1: (1, 2, 3, 5, 24), 2: (1, 3, 7), 3: (1, 3)}[dims]:
        x = torch.rand(1, channels, *[size] * dims)
        x.flatten()[rng.randrange(x.numel())] = 9  # Every max-pool window that holds it picks it.
        try:
            layer.double()(x.double())
        except RuntimeError:
            continue  # The input is too small for this layer.
        yield jacobian_norm(layer, x)


@pytest.mark.parametrize("activation", ACTIVATIONS, ids=str)
def test_an_activations_bound_is_its_steepest_slope(activation):
    x = torch.linspace(-8, 8, 160_001, dtype=torch.float64)
    steepest = (activation.double()(x).diff() / x.diff()).abs().max().item()
    assert steepest - 1e-9 <= lipschitz_bound(activation) <= 1.001 * steepest


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize("mode", ["zeros", "circular", "reflect", "replicate", "transposed"])
def test_a_convolutions_bound_holds_for_any_geometry(mode):
    rng, shares = random.Random(0), []
    for trial in range(40):
        dims, groups = rng.choice([1, 1, 1, 1, 2, 3]), rng.choice([1, 2])
        options = {**random_window(rng, dims), "dilation": rng.randint(1, 3), "groups": groups}
        options["padding"] = tuple(rng.randint(0, 3 if dims < 3 else 1) for _ in range(dims))
        if mode == "transposed":
            extra = min(options["stride"]) - 1
            layer = getattr(nn, f"ConvTranspose{dims}d")(2, 2, output_padding=extra, **options)
        else:
            options |= {"padding": "same", "stride": 1} if trial % 5 == 0 else {}
            layer = getattr(nn, f"Conv{dims}d")(2, 2, padding_mode=mode, **options)
        if trial % 3:
            nn.init.ones_(layer.weight)  # The worst kernel: all its taps add up.
        shares += [norm / lipschitz_bound(layer) for norm in norms_that_fit(layer, 2, dims, rng)]
    assert 0.95 < max(shares) <= 1


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("name", ["MaxPool", "AvgPool", "AdaptiveMaxPool", "AdaptiveAvgPool"])
def test_a_pools_bound_holds_for_any_geometry(name, dims):
    rng, shares = random.Random(0), []
    for _ in range(16):
        options = {**random_window(rng, dims), "ceil_mode": rng.random() < 0.3}
        options["padding"] = tuple(rng.randint(0, size // 2) for size in options["kernel_size"])
        if name == "MaxPool":
            options["dilation"] = rng.randint(1, 2) if not any(options["padding"]) else 1
        elif name == "AvgPool":
            options["count_include_pad"] = rng.random() < 0.5
            options |= {"divisor_override": rng.choice([None, 2])} if dims > 1 else {}
        else:
            options = {"output_size": rng.choice([1, 3, options["kernel_size"]])}
        layer = getattr(nn, f"{name}{dims}d")(**options)
        shares += [norm / lipschitz_bound(layer) for norm in norms_that_fit(layer, 1, dims, rng)]
    assert 0.95 < max(shares) <= 1 + 1e-12


def batch_norm(**options):
    layer = nn.BatchNorm1d(3, **options)
    layer.running_var.copy_(torch.tensor([4.0, 1e-5, 1.0]))
    if layer.weight is not None:
        layer.weight.data.copy_(torch.tensor([1.0, -0.5, 7.0]))
    return layer


class Stack(nn.Sequential):
    """A subclass that leaves the forward pass alone."""

    def __init__(self):
        super().__init__(nn.Linear(3, 5), nn.Dropout(0.5))

    def describe(self):
        return "a stack"


def applied_twice():
    layer = nn.Linear(3, 3)
    layer.weight.data = 2 * torch.eye(3)
    return nn.Sequential(layer, layer)


EXACT = {
    "linear": (lambda: nn.Linear(3, 7), (3,)),
    "patches": (lambda: nn.Conv2d(2, 4, 2, stride=2, groups=2), (1, 2, 4, 4)),
    "average": (lambda: nn.AvgPool2d(2), (1, 1, 4, 4)),
    "maximum": (lambda: nn.MaxPool2d(2), (1, 1, 4, 4)),
    "batch norm": (batch_norm, (2, 3)),
    "batch norm with no weight": (lambda: batch_norm(affine=False), (2, 3)),
    "softmax": (lambda: nn.Softmax(0), (2,)),
    "reshaping": (lambda: nn.Sequential(nn.ZeroPad2d(1), nn.PixelUnshuffle(2), nn.Flatten()), (1, 1, 2, 2)),
    "empty": (nn.Sequential, (3,)),
    "subclass": (Stack, (3,)),
    "shared layer": (applied_twice, (3,)),
    "spectral_norm": (lambda: parametrizations.spectral_norm(nn.Linear(3, 4)), (3,)),
    "weight_norm": (lambda: parametrizations.weight_norm(nn.Linear(3, 4)), (3,)),
}


@pytest.mark.parametrize(("build", "shape"), EXACT.values(), ids=EXACT)
def test_the_bound_equals_the_jacobians_norm_where_it_can(build, shape):
    model = build().double().eval()
    before = copy.deepcopy(model.state_dict())
    bound = lipschitz_bound(model)
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())
    assert bound == pytest.approx(jacobian_norm(model, torch.zeros(shape)), rel=1e-9)


def test_every_activation_with_a_rule_is_tested():
    ruled = {kind for kind in _RULES if kind.__module__ == nn.ReLU.__module__}
    assert ruled == {type(activation) for activation in ACTIVATIONS} | {nn.Softmax}


@pytest.mark.filterwarnings("ignore:Projecting on")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_operator_balls_bound_a_whole_network_by_the_product_of_their_radii(dtype):
    block = nn.Sequential(nn.Conv2d(1, 3, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2))
    model = nn.Sequential(block, nn.Conv2d(3, 2, 2), nn.Tanh(), nn.Flatten(), nn.Linear(8, 3)).to(dtype)
    LocalLMO(param_groups(model, {"*.weight": SpectralBall(0.5, conv="operator")}))
    bound = lipschitz_bound(model)
    assert 0.12 < bound <= 0.125 * (1 + 1e-6)
    assert all(jacobian_norm(model, torch.randn(1, 1, 6, 6)) <= bound for _ in range(5))


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


class LoudConvolution(nn.Conv1d):
    def _conv_forward(self, *arguments):
        return 10 * super()._conv_forward(*arguments)


class Loud(nn.Module):
    def __call__(self, x):
        return 10 * super().__call__(x)


class LoudLinear(nn.Linear, Loud):
    pass


def changed(change):
    layer = nn.Linear(2, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        change(layer)
    return layer


REFUSED = [
    (nn.LayerNorm(2), "no bound is known"),
    (nn.Hardshrink(), "no bound is known"),
    (nn.ModuleList([nn.ReLU()]), "no bound is known"),
    (Residual(nn.ReLU()), "overrides Sequential.forward"),
    (LoudConvolution(1, 1, 1), "overrides Conv1d._conv_forward"),
    (LoudLinear(2, 2), "overrides Linear.__call__"),
    (changed(lambda layer: setattr(layer, "forward", torch.exp)), "overrides Linear.forward"),
    (changed(lambda layer: layer.register_forward_hook(lambda *_: None)), "forward hook"),
    (changed(nn.utils.spectral_norm).eval(), "use the one in torch.nn.utils.parametrizations"),
    (changed(parametrizations.spectral_norm), r"model\.eval\(\)"),
    (changed(lambda layer: nn.init.constant_(layer.weight, math.nan)), "finite"),
    (nn.Linear(2, 2, dtype=torch.complex64), "real"),
    (nn.LazyLinear(2), "forward hook"),
    (nn.BatchNorm1d(2), r"model\.eval\(\)"),
    (nn.BatchNorm1d(2, track_running_stats=False).eval(), "track_running_stats"),
    (nn.Dropout(0.5), r"model\.eval\(\)"),
    (nn.Softplus(threshold=1), "jumps"),
]


@pytest.mark.parametrize(("layer", "reason"), REFUSED)
def test_what_cannot_be_seen_through_is_refused_by_name(layer, reason):
    with pytest.raises(ValueError, match=rf"Cannot bound model\.1\.0 \({type(layer).__name__}\).*{reason}"):
        lipschitz_bound(nn.Sequential(nn.ReLU(), nn.Sequential(layer)))


def test_a_global_hook_is_refused():
    hook = nn.modules.module.register_module_forward_hook(lambda _, __, output: 10 * output)
    with hook, pytest.raises(ValueError, match="forward hook"):
        lipschitz_bound(nn.ReLU())
