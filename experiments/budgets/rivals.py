"""What people do today. Each rival trains with Adam under a cosine schedule, and has one knob of its own."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import cooper
import torch
from torch import Tensor, nn

from ..training import warmup_cosine
from .tasks import Problem, Rows, Task

# It takes the model, the batches, the primal rate and the knob.
Rival: TypeAlias = Callable[[Task, Problem, nn.Module, Iterable[Rows], float, float], None]


def descent_ascent(
    make_dual: Callable[..., torch.optim.Optimizer],
    task: Task,
    problem: Problem,
    model: nn.Module,
    batches: Iterable[Rows],
    rate: float,
    dual_rate: float,
) -> None:
    limits = torch.tensor(task.limits)

    class Constrained(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=len(limits))
            self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self, batch: Rows) -> Any:
            loss, values = problem.evaluate(model, batch)
            state = cooper.ConstraintState(violation=values - limits)
            return cooper.CMPState(loss=loss, observed_constraints={self.limits: state})

    constrained, primal = Constrained(), torch.optim.Adam(model.parameters(), lr=rate)
    dual = make_dual(constrained.dual_parameters(), lr=dual_rate, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(constrained, primal, dual)
    schedule = warmup_cosine(primal, task.steps)
    for batch in batches:
        optimizer.roll(compute_cmp_state_kwargs={"batch": batch})
        schedule.step()


def fixed_penalty(
    shape: Callable[[Tensor], Tensor],
    task: Task,
    problem: Problem,
    model: nn.Module,
    batches: Iterable[Rows],
    rate: float,
    weight: float,
) -> None:
    limits, optimizer = torch.tensor(task.limits), torch.optim.Adam(model.parameters(), lr=rate)
    schedule = warmup_cosine(optimizer, task.steps)
    for batch in batches:
        loss, values = problem.evaluate(model, batch)
        optimizer.zero_grad()
        (loss + weight * shape(values - limits).sum()).backward()
        optimizer.step()
        schedule.step()


RIVALS: dict[str, Rival] = {
    "Cooper, ascent": partial(descent_ascent, torch.optim.SGD),
    "Cooper, PI": partial(descent_ascent, partial(cooper.optim.nuPI, Kp=torch.tensor(10.0), ema_nu=0.9)),
    "Penalty on the value": partial(fixed_penalty, torch.positive),
    "Penalty on the excess": partial(fixed_penalty, torch.relu),
}
