"""Least squares under a limit on a second squared error, and an ordinary training loop with a budget."""

import torch
from torch import nn

from torch_localmo import Budget, LocalLMO

_random = torch.Generator().manual_seed(0)
X = torch.randn(512, 4, generator=_random, dtype=torch.float64)
TARGET = X @ torch.tensor([2.0, -1, 0.5, 0]).double() + 0.5 * torch.randn(512, generator=_random)
OTHER = X @ torch.tensor([0.0, 1, 0.5, 1]).double()
ORDER = torch.randint(512, (400, 64), generator=_random)
LIMIT = 1.0


def errors(model, rows=slice(None)):
    """The loss and the value."""
    predictions = model(X[rows].to(next(model.parameters())))[:, 0]
    return (predictions - TARGET[rows]).square().mean(), (predictions - OTHER[rows]).square().mean()


def start(limit=LIMIT, adam=False, dtype=torch.float64, **options):
    torch.manual_seed(0)
    model = nn.Linear(4, 1).to(dtype)
    params = model.parameters()
    optimizer = torch.optim.Adam(params, lr=0.02, **options) if adam else LocalLMO(params, **options)
    return model, optimizer, Budget(optimizer, limit)


def train(model, optimizer, budget, order, microbatches=1, evaluate=errors):
    for batch in order:
        optimizer.zero_grad()
        total = 0.0
        for part in batch.chunk(microbatches):
            loss, values = evaluate(model, part)
            loss = (loss + budget.penalty(values, loss)) / microbatches
            loss.backward()
            total += loss.item()
        optimizer.step(**{"loss": total} if isinstance(optimizer, LocalLMO) else {})
    return model
