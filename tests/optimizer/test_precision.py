"""16-bit weights, autocast and GradScaler."""

import pytest
import torch
from plain_loop import (
    SPECTRAL_RADIUS,
    assert_inside,
    assert_same_weights,
    batches,
    groups,
    loss_on,
    network,
    start,
    train,
    train_with_clipping,
)
from torch.nn.utils import clip_grad_norm_

from torch_localmo import LocalLMO

HALVES = [torch.bfloat16, torch.float16]


@pytest.mark.parametrize("build", [LocalLMO, LocalLMO.exact], ids=["default", "exact"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, *HALVES], ids=str)
def test_weights_stay_inside_their_sets_after_rounding(build, dtype):
    model, data = network(dtype), batches(15, dtype)
    optimizer = build(groups(model), f_star=0.0)
    for batch in data:
        assert_inside(model, slack=1e-12 if dtype == torch.float64 else 2e-6)
        train(model, optimizer, [batch])
    assert {param.dtype for param in model.parameters()} == {dtype}
    assert model[2].weight.double().norm().item() == pytest.approx(SPECTRAL_RADIUS, rel=0.02)


@pytest.mark.parametrize("dtype", HALVES, ids=str)
def test_16_bit_weights_learn_about_as_well_with_the_defaults(dtype):
    def progress(dtype):
        model, data = network(dtype), batches(150, dtype)
        train(model, LocalLMO(model.parameters()), data)
        rows = data.flatten(0, 1).double()
        return (loss_on(network(), rows) - loss_on(model.double(), rows)).item()

    assert progress(dtype) > 0.9 * progress(torch.float32)


def test_fp16_gradients_whose_norm_overflows_fp16_are_still_used():
    param = torch.nn.Parameter(torch.zeros(100, dtype=torch.float16))
    optimizer = LocalLMO([param], f_star=0.0)
    param.grad = torch.full_like(param, 6e4)
    optimizer.step(loss=1e6)
    assert optimizer.stats.grad_norm == pytest.approx(6e5)
    assert (param < 0).all()


def test_the_callers_autocast_does_not_reach_the_step():
    def closure():
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=False):
            loss = loss_on(model, batch)
            loss.backward()
        return loss

    with torch.autocast("cpu", torch.bfloat16):
        model, optimizer = start(torch.float32)
        for batch in batches(dtype=torch.float32):  # noqa: B007
            optimizer.step(closure)
    assert_same_weights(model, train(*start(torch.float32), batches(dtype=torch.float32)), 0)


@pytest.mark.parametrize("dtype", HALVES, ids=str)
def test_training_under_autocast_stays_close_to_fp32(dtype):
    model, optimizer = start(torch.float32)
    data = batches(dtype=torch.float32)
    train(model, optimizer, data, loss_on=torch.autocast("cpu", dtype)(loss_on))
    assert_same_weights(model, train(*start(torch.float32), data), 5e-3)
    assert_inside(model, slack=2e-6)


@pytest.mark.parametrize("max_norm", [None, 0.1])
@pytest.mark.parametrize("recorded", [False, True], ids=["passed", "recorded"])
@pytest.mark.parametrize("scale", [2.0**16, 2.0**-3])
def test_a_grad_scaler_changes_nothing_and_its_skipped_steps_leave_no_trace(max_norm, recorded, scale):
    model, optimizer = start(torch.float32)
    scaler, data = torch.amp.GradScaler("cpu", scale, growth_interval=2), batches(dtype=torch.float32)
    for index, batch in enumerate(data):
        model.zero_grad()  # Unlike the optimizer's, it cannot discard a recorded loss.
        loss = loss_on(model, batch)
        scaler.scale(loss).backward()
        if index == 3:
            model[0].weight.grad[0, 0] = torch.inf
        if max_norm:
            scaler.unscale_(optimizer)
            clip_grad_norm_(model.parameters(), max_norm)
        if recorded:
            optimizer.record_loss(loss)
        scaler.step(optimizer, **({} if recorded else {"loss": loss}))
        scaler.update()
    kept = [*data[:3], *data[4:]]
    reference = start(torch.float32)
    reference = train_with_clipping(*reference, max_norm, kept) if max_norm else train(*reference, kept)
    assert_same_weights(model, reference, 1e-6)
