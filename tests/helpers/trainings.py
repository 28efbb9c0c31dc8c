"""The plain loop's regression, on the trainer."""

import torch
from plain_loop import BOX_RADIUS, batches, loss_on, network
from torch import nn

from torch_localmo import LinfBall
from torch_localmo.experiments.training import Settings, Training, make_method, weight_groups


def fit(
    folder=None,
    *,
    optimizer="localmo",
    dropout=0.0,
    stop_after=None,
    recipe=None,
    seed=0,
    average=False,
    **options,
):
    """Returns the training and its history. With `stop_after`, Ctrl-C comes after so many microbatches."""
    settings = Settings(
        **{"steps": 12, "batch_size": 11, "evaluate_every": 4, "checkpoint_every": 5, **options}
    )
    dtype = torch.float64 if settings.precision == "fp32" else torch.float32
    rows, calls = batches(4, dtype).flatten(0, 1), iter(range(stop_after or 10**9))

    def loss(model, indices):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return loss_on(model, rows[indices])

    def method(model):
        groups = weight_groups(model, LinfBall(4 * BOX_RADIUS))
        return make_method(
            {"name": optimizer, "lr": 1e-2, "schedule": "cosine"} | ({"average": True} if average else {}),
            groups,
            settings.steps,
        )

    torch.manual_seed(seed)
    model = network(dtype).insert(1, nn.Dropout(dropout))
    training = Training(
        model, method, settings, device=torch.device("cpu"), seed=seed, folder=folder, recipe=recipe
    )
    return training, training.run(loss, len(rows), lambda model: {"loss": loss_on(model, rows).item()})


def trained(*arguments, **options):
    return fit(*arguments, **options)[0].model
