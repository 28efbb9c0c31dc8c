"""Problems of the form: the least loss while some values stay within their limits."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..fashion_mnist import load_fashion_mnist
from ..models import mlp

Rows: TypeAlias = tuple[Tensor, ...]
_ROWS, _PIXELS = 4096, 196


class Problem(NamedTuple):
    """`evaluate` gives the loss and the vector of values, all of them means over the rows."""

    make_model: Callable[[], nn.Module]
    evaluate: Callable[[nn.Module, Rows], tuple[Tensor, Tensor]]
    train: Rows
    held_out: Rows


@dataclass(frozen=True)
class Task:
    """`build` takes the folder of Fashion-MNIST. `rate` and `weight` are where the rivals' searches start."""

    build: Callable[[str | None], Problem]
    limits: list[float]
    set_aside: bool = field(default=False, kw_only=True)
    steps: int = 600
    batch_size: int = 128
    rows_at_once: int = _ROWS
    rate: float = 1e-2
    weight: float = 1.0
    decades: int = 3  # Of the first sweep, to either side of `weight`
    refinements: int = 3
    most_moves: int = 4  # At each refinement
    most_seeds: int | None = None


def in_parts(rows: Rows, size: int) -> Iterator[Rows]:
    return zip(*(column.split(size) for column in rows), strict=True)


@cache
def _images(folder: str | None) -> tuple[Rows, Rows]:
    """Fashion-MNIST at half its resolution, with the labels."""
    data = load_fashion_mnist(folder)
    train, test = ((F.avg_pool2d(x[:_ROWS], 2).flatten(1), y[:_ROWS]) for x, y in (data[:2], data[2:]))
    return train, test


def _classifier() -> nn.Module:
    return mlp(_PIXELS, [64], 10)


def _halves(*columns: Tensor) -> tuple[Rows, Rows]:
    first, second = zip(*(column.chunk(2) for column in columns), strict=True)
    return first, second


def vae(folder: str | None) -> Problem:
    """The least KL of a variational autoencoder's code, at a given squared error."""

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        encoder, decoder = model.children()
        images, fixed_noise = rows
        mean, log_variance = encoder(images).chunk(2, 1)
        noise = torch.randn_like(mean) if model.training else fixed_noise
        error = (decoder(mean + noise * (log_variance / 2).exp()) - images).square().sum(1).mean()
        return (mean.square() + log_variance.exp() - log_variance - 1).sum(1).mean() / 2, error[None]

    train, test = ((images, torch.randn(len(images), 8)) for images, _ in _images(folder))
    return Problem(
        lambda: nn.ModuleList([mlp(_PIXELS, [64], 16), mlp(8, [64], _PIXELS)]), evaluate, train, test
    )


def worst_class(folder: str | None) -> Problem:
    """The least mean loss, with a limit on the loss of each of ten classes."""

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        images, labels, shares = rows
        losses = F.cross_entropy(model(images), labels, reduction="none")
        return losses.mean(), losses @ shares / len(labels)

    train, test = ((x, y, (hot := F.one_hot(y, 10).float()) / hot.mean(0)) for x, y in _images(folder))
    return Problem(_classifier, evaluate, train, test)


def new_task(folder: str | None) -> Problem:
    """The least loss on transposed images, within a KL of the old model on the upright ones."""
    old, (images, labels) = _classifier(), _images(folder)[0]
    optimizer = torch.optim.Adam(old.parameters(), lr=3e-3)
    for batch in torch.randint(len(labels), (400, 128)):
        optimizer.zero_grad()
        F.cross_entropy(old(images[batch]), labels[batch]).backward()
        optimizer.step()

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        upright, beliefs, transposed, labels = rows
        drift = F.kl_div(model(upright).log_softmax(1), beliefs, reduction="batchmean", log_target=True)
        return F.cross_entropy(model(transposed), labels), drift[None]

    train, test = (
        (x, old(x).log_softmax(1).detach(), x.view(-1, 14, 14).mT.flatten(1), y) for x, y in _images(folder)
    )
    return Problem(lambda: copy.deepcopy(old), evaluate, train, test)


def sparse_code(folder: str | None) -> Problem:
    """The least error of an autoencoder, with a limit on the mean of its sigmoid code."""

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        encoder, decoder = model.children()
        code = encoder(rows[0]).sigmoid()
        return F.mse_loss(decoder(code), rows[0]), code.mean()[None]

    return Problem(
        lambda: nn.ModuleList([nn.Linear(_PIXELS, 64), nn.Linear(64, _PIXELS)]), evaluate, *_images(folder)
    )


def held_ends(_: str | None) -> Problem:
    """The least energy of a loaded string, whose ends are held near 0 from both sides."""

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        (x,), step = rows, 0.01
        heights = model(torch.cat([x - step, x + step, x.new_tensor([[-1.0], [1.0]])]))[:, 0]
        (left, right), ends = heights[:-2].chunk(2), heights[-2:]
        load = 2 + 6 * torch.sin(math.pi * x[:, 0])
        energy = ((right - left) / (2 * step)).square() / 2 - load * (left + right) / 2
        # The least energy is about -1.6. The shift keeps the loss positive, so that ratios have a meaning.
        return energy.mean() + 2.6, torch.cat([ends, -ends])

    def make_model() -> nn.Module:
        return nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))

    return Problem(make_model, evaluate, *_halves(2 * torch.rand(2 * _ROWS, 1) - 1))


def group_gap(_: str | None) -> Problem:
    """The least squared error of a regression whose mean predictions for two groups are close."""
    group = (torch.rand(2 * _ROWS) < 0.3).float()
    x = torch.randn(2 * _ROWS, 16) + group[:, None] * (torch.arange(16) < 3)
    y = x[:, 0] + x[:, 1].tanh() + x[:, 3] * x[:, 4] + 0.5 * torch.randn(2 * _ROWS)

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        predictions = model(rows[0])[:, 0]
        gap = (predictions * rows[2]).mean()
        return F.mse_loss(predictions, rows[1]), torch.stack([gap, -gap])

    train, test = ((x, y, g / g.mean() - (1 - g) / (1 - g).mean()) for x, y, g in _halves(x, y, group))
    return Problem(lambda: mlp(16, [64, 64], 1), evaluate, train, test)


def entropy_floor(folder: str | None) -> Problem:
    """The least loss of a classifier whose predictions keep a mean entropy, which is a negative limit."""

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        logs = model(rows[0]).log_softmax(1)
        return F.nll_loss(logs, rows[1]), (logs.exp() * logs).sum(1).mean()[None]

    return Problem(_classifier, evaluate, *_images(folder))


def monotone(_: str | None) -> Problem:
    """The least squared error of a regression that rarely falls as either of two features rises."""
    x = torch.randn(2 * _ROWS, 6)
    y = x[:, 0] + torch.sin(3 * x[:, 0]) + x[:, 1] * (0.5 + x[:, 2]) + 0.3 * torch.randn(2 * _ROWS)
    moves = 0.25 * torch.cat([torch.zeros(1, 6), torch.eye(6)[:2]])

    def evaluate(model: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        predictions = model(rows[0] + moves[:, None])[..., 0]
        return F.mse_loss(predictions[0], rows[1]), (predictions[0] - predictions[1:]).relu().mean(1)

    return Problem(lambda: mlp(6, [64, 64], 1), evaluate, *_halves(x, y))


def distilgpt2(_: str | None) -> Problem:
    """The least loss on Python's reference manual, within a KL of the pretrained model.

    Only the last block is trained, so its inputs and the pretrained predictions are computed once.
    """
    from pydoc_data.topics import topics

    from transformers import AutoModelForCausalLM, AutoTokenizer

    name, context, rows = "distilbert/distilgpt2", 16, 32
    text = " ".join("".join(topics.values()).split())[:60_000]
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids)
    windows = tokens.unfold(0, context + 1, context + 1)
    windows = windows[torch.randperm(len(windows))[: 2 * rows]]
    whole: Any = AutoModelForCausalLM.from_pretrained(name).requires_grad_(False)  # It loads in eval mode.
    outputs = whole(windows[:, :-1], output_hidden_states=True)

    def evaluate(block: nn.Module, rows: Rows) -> tuple[Tensor, Tensor]:
        hidden, targets, beliefs = rows
        logs = whole.lm_head(whole.transformer.ln_f(block.eval()(hidden))).log_softmax(2).flatten(0, 1)
        drift = F.kl_div(logs, beliefs.flatten(0, 1), reduction="batchmean", log_target=True)
        return F.nll_loss(logs, targets.flatten()), drift[None]

    columns = outputs.hidden_states[-2], windows[:, 1:], outputs.logits.log_softmax(2)
    return Problem(
        lambda: copy.deepcopy(whole.transformer.h[-1]).requires_grad_(), evaluate, *_halves(*columns)
    )


TASKS = {
    "vae": Task(vae, [4.5], weight=0.1),
    "worst_class": Task(worst_class, [0.5] * 10, weight=0.1),
    "new_task": Task(new_task, [0.01]),
    "sparse_code": Task(sparse_code, [0.05], weight=0.01),
    "held_ends": Task(held_ends, [0.01] * 4),
    "group_gap": Task(group_gap, [0.1] * 2, weight=0.1),
    "entropy_floor": Task(entropy_floor, [-1.0], weight=0.1, set_aside=True),
    "monotone": Task(monotone, [0.002] * 2, weight=10.0, set_aside=True),
    "distilgpt2": Task(
        distilgpt2,
        [0.1],
        steps=32,
        batch_size=4,
        rows_at_once=16,
        rate=3e-4,
        decades=1,
        refinements=1,
        most_moves=1,
        most_seeds=1,
        set_aside=True,
    ),
}
