"""Clipping shrinks the gradient and not the loss. It must not lengthen the step."""

import pytest
import torch
from plain_loop import (
    assert_same_weights,
    batches,
    groups,
    loss_on,
    network,
    start,
    train,
    train_with_clipping,
)
from torch import nn
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

from torch_localmo import LocalLMO


@pytest.mark.parametrize("max_norm", [1e-2, 0.5, 1e3])
def test_the_exact_method_takes_the_same_steps_with_and_without_clipping(max_norm):
    model, reference = network(), network()
    train(reference, LocalLMO.exact(groups(reference), f_star=2.0))
    optimizer = LocalLMO.exact(groups(model), f_star=2.0)
    train(model, optimizer, before_step=lambda: clip_grad_norm_(model.parameters(), max_norm))
    assert_same_weights(model, reference, 1e-6)


def test_the_default_method_takes_the_same_steps_when_every_gradient_is_clipped_alike():
    def clip():
        clip_grad_norm_(model.parameters(), 0.03 * clip_grad_norm_(model.parameters(), torch.inf))

    model, optimizer = start(lr=10.0, eps=0.0)
    assert_same_weights(train(model, optimizer, before_step=clip), train(*start(lr=10.0, eps=0.0)), 1e-5)


def test_clipping_is_noticed_as_if_it_had_been_recorded():
    model, optimizer = start()
    train(model, optimizer, before_step=lambda: clip_grad_norm_(model.parameters(), 0.1))
    assert_same_weights(model, train_with_clipping(*start(), 0.1))


def test_clipping_is_noticed_where_the_smallest_parameters_are_idle():
    model, idle = network(), [nn.Parameter(torch.zeros((), dtype=torch.float64)) for _ in range(5)]
    optimizer = LocalLMO.exact([{"params": idle}, *groups(model)], f_star=-1.0)
    train(model, optimizer, batches()[:2], before_step=lambda: clip_grad_norm_(model.parameters(), 0.1))
    assert optimizer.stats.radius < 0.2 * optimizer.stats.gap / optimizer.stats.grad_norm


def test_clipping_by_value_does_not_inflate_the_step():
    def radius(clip):
        model = network()
        optimizer = LocalLMO.exact(groups(model), f_star=0.0)
        train(model, optimizer, batches()[:1], before_step=lambda: clip_grad_value_(model.parameters(), clip))
        return optimizer.stats.radius

    assert radius(0.01) < 3 * radius(torch.inf)


def test_a_masked_gradient_is_not_taken_for_clipped():
    model = network()
    optimizer = LocalLMO.exact(groups(model), f_star=0.0)
    train(model, optimizer, batches()[:1], before_step=lambda: model[0].bias.grad[:3].zero_())
    assert optimizer.stats.radius == pytest.approx(optimizer.stats.gap / optimizer.stats.grad_norm)


@pytest.mark.parametrize("max_norm", [None, 0.1])
def test_gradients_averaged_after_backward_are_not_taken_for_clipped(max_norm):
    model, optimizer = start()
    for batch in batches():
        optimizer.zero_grad()
        for part in batch.chunk(3):
            loss = loss_on(model, part)
            loss.backward()
            optimizer.record_loss(loss / 3)
        for param in model.parameters():
            param.grad /= 3
        if max_norm:
            optimizer.record_grad_norm(clip_grad_norm_(model.parameters(), max_norm))
        optimizer.step()
    assert_same_weights(model, train_with_clipping(*start(), max_norm) if max_norm else train(*start()))


def test_an_implausible_shrinking_earns_a_warning():
    model, optimizer = start()
    with pytest.warns(UserWarning, match="record_grad_norm"):
        train(model, optimizer, batches()[:1], before_step=lambda: clip_grad_norm_(model.parameters(), 1e-4))
