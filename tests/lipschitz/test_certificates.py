"""`certified_radius`, and the activation and the loss that train for it."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from written_models import Written

from torch_localmo import (
    LocalLMO,
    MaxMin,
    OperatorBall,
    certified_radius,
    lipschitz_bound,
    margin_loss,
    param_groups,
)


def borders():
    """Class 0 ends at x = 1 and at y = 3."""
    layer = nn.Linear(2, 3)
    layer.weight.data = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, 5.0]])
    layer.bias.data = torch.tensor([0.0, -2.0, -15.0])
    return layer


POINTS = torch.tensor([[0.0, 0.0], [-9.0, 2.5], [1.0, 0.0], [2.0, 0.0], [math.nan, 0.0]])


@pytest.mark.parametrize(
    "ending", [lambda z: z, lambda z: z / 0.1, lambda z: z.softmax(1), nn.LogSoftmax(-1)]
)
def test_for_a_linear_model_the_radius_is_the_distance_to_the_nearest_border(ending):
    model = Written(lambda m, x: ending(m.layer(x)), layer=borders())
    assert certified_radius(model, POINTS).tolist() == pytest.approx([1, 0.5, 0, 1, 0])
    assert certified_radius(model, POINTS, torch.zeros(5).long()).tolist() == pytest.approx([1, 0.5, 0, 0, 0])
    assert certified_radius(model, POINTS[:0]).shape == (0,)


def test_with_no_linear_layer_last_two_logits_may_both_move():
    assert certified_radius(nn.Identity(), torch.tensor([[3.0, 1.0, 0.0]])).item() == pytest.approx(
        math.sqrt(2)
    )


def attack(model, inputs, radii):
    """Projected gradient descent on the lead of the prediction. Returns which rows changed their class."""
    own, moves = model(inputs).argmax(1, keepdim=True), torch.zeros_like(inputs)
    radii, flipped = radii.view(-1, 1, 1, 1), torch.zeros(len(inputs), dtype=torch.bool)
    for _ in range(12):
        logits = model(inputs + moves.requires_grad_())
        leads = logits.gather(1, own)[:, 0] - logits.scatter(1, own, -math.inf).amax(1)
        flipped |= leads < 0
        moves = moves.detach() - 0.4 * radii * F.normalize(
            torch.autograd.grad(leads.sum(), moves)[0], dim=(1, 2, 3)
        )
        moves = moves * (radii / moves.norm(2, (1, 2, 3), keepdim=True).clamp(min=1e-30)).clamp(max=1)
    return flipped


@pytest.mark.filterwarnings("ignore:Projecting on")
def test_no_attack_within_the_radius_flips_a_trained_network_but_a_longer_one_does():
    def forward(m, x):
        x = m.sort(m.first((x - 0.5) / 0.5))
        return m.head((0.5 * (x + m.sort(m.second(x)))).flatten(1))

    layers = {"first": nn.Conv2d(1, 8, 3, 2, 1), "second": nn.Conv2d(8, 8, 3, 1, 1), "head": nn.Linear(72, 3)}
    model, labels = Written(forward, sort=MaxMin(), **layers), torch.arange(60) % 3
    inputs = torch.rand(3, 1, 6, 6)[labels] + 0.2 * torch.randn(60, 1, 6, 6)
    optimizer = LocalLMO(param_groups(model, {"@layers": OperatorBall(1.0)}))
    for _ in range(40):
        optimizer.zero_grad()
        (loss := margin_loss(model(inputs), labels, temperature=1.0)).backward()
        optimizer.step(loss=loss)

    assert lipschitz_bound(model) <= 2 * (1 + 1e-6)
    radii = certified_radius(model, inputs, labels)
    assert (radii > 0.2).float().mean() > 0.8
    assert not attack(model, inputs, radii).any()
    assert attack(model, inputs, 2 * radii).float().mean() > 0.5


@pytest.mark.parametrize(
    ("model", "labels", "reason"),
    [
        (nn.Linear(2, 1), None, "at least two classes"),
        (nn.Flatten(0), None, "one row of logits"),
        (Written(lambda m, x: (x, x)), None, "gave a tuple"),
        (nn.Dropout(), None, r"model\.eval\(\)"),
        (borders(), torch.zeros(5, 1), "one class for each of the 5 rows"),
        (borders(), torch.full((5,), 3), "from 0 to 2; got 3"),
    ],
)
def test_what_is_no_classifier_or_no_label_is_refused(model, labels, reason):
    with pytest.raises(ValueError, match=reason):
        certified_radius(model, POINTS, labels)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("dim", [1, -1])
def test_max_min_sorts_each_pair_exactly(dim, dtype):
    x = (torch.randn(3, 6, 40) * torch.randn(3, 6, 40).mul(4).exp()).to(dtype)
    a, b = x.chunk(2, dim)
    assert torch.equal(MaxMin(dim)(x), torch.cat([a.maximum(b), a.minimum(b)], dim))


def test_max_min_keeps_the_gradients_norm_even_at_ties():
    x, incoming = torch.randn(50, 4).round().requires_grad_(), torch.randn(50, 4)
    MaxMin()(x).backward(incoming)
    assert torch.equal(x.grad.sort(1).values, incoming.sort(1).values)


def test_max_min_names_an_odd_width():
    with pytest.raises(ValueError, match=r"even number of channels along dim 1; got shape \[2, 3\]"):
        MaxMin()(torch.zeros(2, 3))


def test_the_margin_loss_is_a_cross_entropy_with_a_handicap():
    logits, labels = torch.randn(7, 4), torch.arange(7) % 4
    assert torch.equal(margin_loss(logits, labels, margin=0, temperature=1), F.cross_entropy(logits, labels))
    losses = margin_loss(torch.tensor([[2.0, 0.5]] * 2), torch.arange(2), 1.0, 0.5, reduction="none")
    assert losses.tolist() == pytest.approx([math.log(1 + math.exp(-1)), math.log(1 + math.exp(5))])
    for options in ({"margin": -1}, {"temperature": 0}, {"labels": labels[:, None]}):
        with pytest.raises(ValueError, match=r"margin|temperature"):
            margin_loss(**{"logits": logits, "labels": labels, **options})
