"""The runs whose results the first release stored in fixtures/. Changing them would void those files."""

from itertools import product

import torch
from example_sets import RELEASED
from plain_loop import groups

from torch_localmo import Box, Intersection, LocalLMO, Slab

SETS = {"free": (None, (2, 3)), **RELEASED}
MODES = {
    "default": (LocalLMO, {}),
    "decay": (LocalLMO, {"weight_decay": 0.1, "f_star": 0.0, "lr": 0.2}),
    "exact": (LocalLMO.exact, {}),
}
CASES = {" / ".join(case): case for case in product(SETS, MODES, ["lmo", "cut"])}


def trajectory(set_name, mode, rule, **options):
    """The weights after each 10 of 50 steps on a noisy quadratic: two tensors in the set, and a free one."""
    (constraint, shape), (build, own) = SETS[set_name], MODES[mode]
    generator = torch.Generator().manual_seed(0)

    def draw():
        return [torch.randn(size, generator=generator, dtype=torch.float64) for size in (shape, shape, (3,))]

    params, targets, seen = [(0.05 * x).requires_grad_() for x in draw()], draw(), []
    optimizer = build(
        [{"params": params[:2], "constraint": constraint}, {"params": params[2:]}],
        rule=rule,
        **own,
        **options,
    )
    for step in range(1, 51):
        optimizer.zero_grad()
        loss = sum((p - t - 0.01 * e).square().sum() for p, t, e in zip(params, targets, draw(), strict=True))
        loss.backward()
        optimizer.step(loss=loss)
        if step % 10 == 0:
            seen.append(torch.cat([param.detach().flatten() for param in params]))
    return torch.stack(seen)


def groups_with_tensors(model):
    """The plain loop's groups, with sets that hold numbers which 32 bits cannot."""
    matrices, vectors = groups(model)
    normal = torch.linspace(0.1, 0.7, 5, dtype=torch.float64)
    both = Intersection([Box(-normal, 0.1), Slab(normal, -0.1, 0.1)])
    return [
        matrices,
        {"params": vectors["params"][:1], "constraint": both},
        {**vectors, "params": vectors["params"][1:]},
    ]
