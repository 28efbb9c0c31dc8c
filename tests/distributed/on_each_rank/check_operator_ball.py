import copy

import pytest
import torch
from torch import nn
from two_ranks import SPREAD, alone

from torch_localmo import LocalLMO, OperatorBall, lipschitz_bound, param_groups

pytestmark = pytest.mark.filterwarnings("ignore:Projecting")


def trained(model, images):
    optimizer = LocalLMO(param_groups(model, {"@layers": OperatorBall(0.5)}), f_star=0.0)
    for _ in range(3):
        optimizer.zero_grad()
        (loss := (model(images) - 5).square().mean()).backward()
        optimizer.step(loss=loss)
    return [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]


@pytest.mark.parametrize("strategy", SPREAD)
def test_convolutions_take_the_steps_of_one_process(strategy, rank):
    torch.manual_seed(0)
    # The shards of the second layer cut through one of its groups.
    layers = nn.Conv2d(1, 3, 3, stride=2), nn.Conv2d(3, 6, 2, groups=3), nn.ConvTranspose2d(6, 1, 3, stride=2)
    model, images = nn.Sequential(*layers).double(), torch.rand(4, 1, 7, 7).double()
    with alone():
        expected = trained(reference := copy.deepcopy(model), images)
    for ours, theirs in zip(trained(SPREAD[strategy](model), images.chunk(2)[rank]), expected, strict=True):
        torch.testing.assert_close(ours, theirs)
    assert 0.11 < lipschitz_bound(reference) <= 0.125
