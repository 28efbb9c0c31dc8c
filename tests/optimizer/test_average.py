"""`average=True`, with `eval` and `train`."""

import copy
import io
import pickle
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from example_sets import every_example
from plain_loop import assert_inside, batches, groups, loss_on, network, start, train, weights
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim.swa_utils import update_bn

from torch_localmo import LinfBall, LocalLMO, SpectralBall

pytestmark = pytest.mark.filterwarnings("ignore:Projecting on", "ignore:torch.distributed is")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)


@pytest.mark.parametrize("polyak", [True, False])
def test_the_average_weighs_each_iterate_by_a_rising_factorial(polyak):
    model, optimizer = start(average=True, polyak=polyak)
    iterates = torch.stack([weights(train(model, optimizer, [batch])) for batch in batches(20)])
    shares = torch.stack([torch.arange(k, k + 8.0, dtype=torch.float64).prod() for k in range(1, 21)])
    optimizer.eval()
    optimizer.eval()
    torch.testing.assert_close(weights(model), shares @ iterates / shares.sum())
    optimizer.train()
    optimizer.train()
    assert torch.equal(weights(model), iterates[-1])


def test_without_an_average_or_before_a_step_nothing_changes():
    for steps, average in [(3, False), (0, True)]:
        model, optimizer = start(average=average)
        before = weights(train(model, optimizer, batches(steps)))
        optimizer.eval()
        assert torch.equal(weights(model), before)
        optimizer.train()
        assert torch.equal(weights(model), before)


@every_example
@DTYPES
def test_the_average_lies_in_its_set_as_exactly_as_an_iterate(example, dtype):
    param, target = example.draw(1.0, dtype).requires_grad_(), example.draw(2.0, torch.float32)
    optimizer, worst = LocalLMO([param], lr=1.0, constraint=example.set, f_star=0.0, average=True), 0.0
    for _ in range(3):
        optimizer.zero_grad()
        (loss := (param - target).square().sum()).backward()
        optimizer.step(loss=loss)
        worst = max(worst, example.set.violation(param.double()))
    optimizer.eval()
    no_interior = torch.finfo(dtype).eps if hasattr(example.set, "total") else 0
    assert example.set.violation(param.double()) <= max(worst, 1e-6, no_interior)


def test_the_average_follows_a_radius_that_shrinks():
    model, optimizer = start(average=True)
    train(model, optimizer)
    optimizer.param_groups[0]["constraint"] = ball = SpectralBall(0.1)
    optimizer.eval()
    assert ball.violation(model[0].weight) < 1e-9


def test_a_step_in_eval_mode_is_refused_and_changes_nothing():
    model, optimizer = start(average=True)
    train(model, optimizer)
    optimizer.eval()
    before = weights(model)
    with pytest.raises(RuntimeError, match=r"optimizer\.train\(\)"):
        train(model, optimizer)
    assert torch.equal(weights(model), before)


def test_weights_written_in_eval_mode_become_the_average():
    model, optimizer = start(average=True)
    last = weights(train(model, optimizer))
    optimizer.eval()
    model.load_state_dict(network(seed=3).state_dict())
    optimizer.train()
    assert torch.equal(weights(model), last)
    optimizer.eval()
    assert torch.equal(weights(model), weights(network(seed=3)))


def through_a_file(model, optimizer, _):
    torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    saved, twin = torch.load(io.BytesIO(file.getvalue())), network(model[0].weight.dtype, seed=1)
    resumed = LocalLMO(groups(twin))
    resumed.load_state_dict(saved[1])
    twin.load_state_dict(saved[0])
    return twin, resumed


def through_a_distributed_checkpoint(model, optimizer, folder):
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder)
    twin = network(model[0].weight.dtype, seed=1)
    state = dict(
        zip("mo", get_state_dict(twin, resumed := LocalLMO(groups(twin), average=True)), strict=True)
    )
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(twin, resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
    return twin, resumed


def through_a_pickle(model, optimizer, _):
    return pickle.loads(pickle.dumps((model, optimizer)))


@DTYPES
@pytest.mark.parametrize("mode", ["train", "eval"])
@pytest.mark.parametrize("carry", [through_a_file, through_a_distributed_checkpoint, through_a_pickle])
def test_a_checkpoint_of_either_mode_resumes_as_if_nothing_had_happened(carry, mode, dtype, tmp_path):
    data, ends = batches(12, dtype), []
    for is_interrupted in (False, True):
        model, optimizer = start(dtype, average=True)
        train(model, optimizer, data[:6])
        if is_interrupted:
            getattr(optimizer, mode)()
            model, optimizer = carry(model, optimizer, tmp_path)
            optimizer.train()
        last = weights(train(model, optimizer, data[6:]))
        optimizer.eval()
        assert_inside(model, 1e-6)
        ends.append(torch.cat([last, weights(model)]))
    assert torch.equal(*ends)


@pytest.mark.parametrize("affine", [True, False])
def test_batch_norms_are_refreshed_or_earn_one_warning(affine):
    def trained():
        model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3, affine=affine), nn.Linear(3, 1)).double()
        optimizer = LocalLMO(model.parameters(), constraint=LinfBall(2.0), average=True)
        return train(model, optimizer), optimizer

    model, optimizer = trained()
    with pytest.warns(UserWarning, match="batch norms' statistics") as caught:
        [(optimizer.eval(), optimizer.train()) for _ in range(2)]
    assert len(caught) == 1

    (model, optimizer), inputs = trained(), batches(1)[0, :, :4]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer.eval(lambda: update_bn([inputs], model))
    torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))


def test_the_average_of_a_noisy_run_is_better_than_its_last_iterate():
    model, optimizer = start(average=True, polyak=False, lr=0.1)
    last = copy.deepcopy(train(model, optimizer, batches(200)[:, :1]))
    optimizer.eval()
    everything = batches(200).flatten(0, 1)
    assert loss_on(model, everything) < loss_on(last, everything)
