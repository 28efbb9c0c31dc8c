"""Training under a `Budget`, as the guide shows it."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from torch_localmo import Budget, LocalLMO

from ..training import warmup_cosine
from .tasks import Problem, Rows, Task, in_parts


def train_with_budget(
    task: Task, problem: Problem, model: nn.Module, batches: Iterable[Rows], adams_rate: float | None
) -> None:
    """Under LocalLMO with its average or, given a rate, under the rivals' Adam and schedule."""
    params = model.parameters()
    optimizer = LocalLMO(params, average=True) if adams_rate is None else torch.optim.Adam(params, adams_rate)
    schedule = None if adams_rate is None else warmup_cosine(optimizer, task.steps)
    budget = Budget(optimizer, task.limits)
    for batch in batches:
        loss, values = problem.evaluate(model, batch)
        loss = loss + budget.penalty(values, loss)
        optimizer.zero_grad()
        loss.backward()
        if isinstance(optimizer, LocalLMO):
            optimizer.step(loss=loss)
        else:
            optimizer.step()
        if schedule is not None:
            schedule.step()

    def measure() -> Iterator[tuple[Tensor, int]]:
        for part in in_parts(problem.train, task.rows_at_once):
            yield problem.evaluate(model, part)[1], len(part[0])

    model.eval()
    budget.enforce(measure)
