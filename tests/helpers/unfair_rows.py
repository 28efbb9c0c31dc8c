"""Rows whose labels differ between groups, and an ordinary training loop with a rate constraint."""

from typing import NamedTuple

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torch_localmo import LocalLMO, param_groups
from torch_localmo.experiments.models import mlp
from torch_localmo.fairness import RateConstraint


class Rows(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    groups: torch.Tensor


def unfair_rows(sizes=(700, 300), seed=0, dtype=torch.float32):
    """The groups' labels differ through feature 0, and feature 1 hints at the group."""
    random = torch.Generator().manual_seed(seed)
    groups = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    x = torch.randn(len(groups), 6, generator=random)
    x[:, :2] += 1.5 * groups[:, None] / (len(sizes) - 1)
    y = 2 * x[:, 0] + 1.5 * x[:, 2] + x[:, 3] - 1 + torch.randn(len(groups), generator=random) > 0
    return Rows(x.to(dtype), y.to(dtype), groups)


def start(rows, criterion="demographic_parity", bound=0.05, constraint=None, hidden=(16,), adam=False):
    torch.manual_seed(0)
    model = mlp(rows.x.shape[1], hidden, 1).to(rows.x.dtype)
    if adam:
        optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    else:
        optimizer = LocalLMO(param_groups(model, {"*.weight": constraint}))
    return model, optimizer, RateConstraint(optimizer, criterion, bound, rows.groups, rows.y)


def batches(rows, steps, size=128):
    return torch.randint(len(rows.y), (steps, size), generator=torch.Generator().manual_seed(1))


def train(model, optimizer, fairness, rows, order, microbatches=1):
    for batch in order:
        optimizer.zero_grad()
        total = 0.0
        for part in batch.chunk(microbatches):
            logits = model(rows.x[part]).squeeze(1)
            loss = cross_entropy(logits, rows.y[part])
            if fairness is not None:
                loss = loss + fairness.penalty(logits, rows.groups[part], rows.y[part])
            (loss / microbatches).backward()
            total += loss.item() / microbatches
        optimizer.step(**{"loss": total} if isinstance(optimizer, LocalLMO) else {})
    return model


def plain_gap(model, rows, criterion):
    """The criterion's definition, written out."""
    decisions = (model(rows.x).squeeze(1) > 0).double()
    everyone = torch.ones_like(rows.y, dtype=torch.bool)
    among = {"equal_opportunity": [rows.y == 1], "equalized_odds": [rows.y == 1, rows.y == 0]}
    gaps = []
    for some in among.get(criterion, [everyone]):
        rates = torch.stack([decisions[some & (rows.groups == g)].mean() for g in rows.groups[some].unique()])
        gaps.append(
            rates.min() / rates.max() if criterion == "disparate_impact" else rates.max() - rates.min()
        )
    return float(max(gaps))


def meets(gap, criterion, bound):
    return gap >= bound if criterion == "disparate_impact" else gap <= bound


def accuracy(model, rows):
    return float(((model(rows.x).squeeze(1) > 0) == rows.y).double().mean())


def flat_weights(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def new_optimizer():
    return LocalLMO(torch.nn.Linear(2, 1).parameters())
