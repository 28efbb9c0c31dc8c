"""Adam's keywords, complex weights and Adam's saved state, each against torch's own Adam."""

import copy
import inspect

import pytest
import torch
from plain_loop import assert_inside, assert_same_weights, batches, groups, loss_on, network, start, train
from torch import nn
from torch.optim import Adam, AdamW

from torch_localmo import L2Ball, LinfBall, LocalLMO, SpectralBall

# With no momentum, Nesterov's form and the plain one agree. So do the two places for `eps`, at 0.
PLAIN = {"lr": 0.05, "betas": (0.0, 0.7), "eps": 0.0}


def descend(model, optimizer, data=None, loss_on=loss_on):
    for batch in batches(12) if data is None else data:
        optimizer.zero_grad()
        loss_on(model, batch).backward()
        optimizer.step()
    return model


def test_every_argument_of_adam_is_accepted_in_its_place():
    ours, adams = (inspect.signature(cls).parameters for cls in (LocalLMO, Adam))
    assert adams.keys() <= ours.keys()
    positional = [name for name, argument in adams.items() if argument.kind != argument.KEYWORD_ONLY]
    assert list(ours)[: len(positional)] == positional
    model, optimizer = start(**Adam(network().parameters()).defaults)
    assert_same_weights(train(model, optimizer), train(*start(lr=1e-3)), 0)


@pytest.mark.parametrize("name", ["capturable", "differentiable"])
def test_a_keyword_that_cannot_work_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name}=True"):
        start(**{name: True})


@pytest.mark.parametrize(
    ("theirs", "options", "own"),
    [
        (Adam, {"amsgrad": True}, {}),
        (Adam, {"maximize": True, "foreach": True}, {}),
        (AdamW, {"weight_decay": 0.3}, {}),
        (Adam, {"weight_decay": 0.3, "maximize": True}, {"decoupled_weight_decay": False}),
    ],
)
def test_a_keyword_does_what_it_does_in_adam(theirs, options, own):
    model, reference = network(), network()
    descend(model, LocalLMO(model.parameters(), polyak=False, **PLAIN, **options, **own))
    assert_same_weights(model, descend(reference, theirs(reference.parameters(), **PLAIN, **options)))


@pytest.mark.parametrize("geometry", ["adam", "spectral"])
@pytest.mark.parametrize("f_star", [None, 1.0])
def test_maximizing_the_negated_loss_is_minimizing_it(geometry, f_star):
    model, optimizer = start(geometry=geometry, maximize=True, f_star=f_star and -f_star, amsgrad=True)
    reference, minimizer = start(geometry=geometry, f_star=f_star, amsgrad=True)
    train(model, optimizer, loss_on=lambda *both: -loss_on(*both))
    assert_same_weights(model, train(reference, minimizer), 0)
    assert (optimizer.stats.loss, optimizer.stats.f_star) == (-minimizer.stats.loss, -minimizer.stats.f_star)


def complex_layer():
    torch.manual_seed(0)
    return nn.Linear(2, 1, dtype=torch.complex128)


def complex_loss(layer, batch):
    return (layer(torch.complex(batch[:, :2], batch[:, 2:4])) - batch[:, 4:]).abs().square().mean()


@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "weight_decay": 0.1}])
def test_complex_weights_train_as_under_adam(options):
    layer, reference, options = complex_layer(), complex_layer(), {"weight_decay": 0, **PLAIN, **options}
    descend(layer, LocalLMO(layer.parameters(), polyak=False, **options), loss_on=complex_loss)
    descend(reference, AdamW(reference.parameters(), **options), loss_on=complex_loss)
    torch.testing.assert_close(list(layer.parameters()), list(reference.parameters()), rtol=0, atol=1e-9)


def test_complex_weights_reach_the_nearest_point_of_an_l2_ball_across_a_checkpoint():
    point, target = torch.zeros(2, dtype=torch.complex64, requires_grad=True), torch.tensor([3j, 4])
    optimizer = LocalLMO([point], constraint=L2Ball(1.0))
    for _ in range(2):
        train(point, optimizer, [target] * 100, loss_on=lambda x, y: (x - y).abs().square().sum())
        saved, optimizer = optimizer.state_dict(), LocalLMO([point])
        optimizer.load_state_dict(saved)
    torch.testing.assert_close(point.detach(), target / 5, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"constraint": LinfBall(1.0)}, {"constraint": SpectralBall(1.0)}, {"geometry": "spectral"}]
)
def test_what_needs_real_weights_refuses_complex_ones(options):
    with pytest.raises(TypeError, match="complex"):
        LocalLMO([complex_layer().weight], **options)


@pytest.mark.parametrize(("theirs", "options"), [(Adam, {"amsgrad": True}), (AdamW, {"weight_decay": 0.3})])
@pytest.mark.parametrize(("make", "loss"), [(network, loss_on), (complex_layer, complex_loss)])
def test_a_run_that_switches_from_adam_goes_on_as_adam_would(theirs, options, make, loss):
    reference = make()
    adam = theirs(reference.parameters(), **PLAIN, **options)
    model = copy.deepcopy(descend(reference, adam, loss_on=loss))
    optimizer = LocalLMO([{"params": g["params"]} for g in groups(model)], polyak=False)
    optimizer.load_state_dict(adam.state_dict())
    descend(model, optimizer, loss_on=loss)
    descend(reference, adam, loss_on=loss)
    torch.testing.assert_close(list(model.parameters()), list(reference.parameters()), rtol=0, atol=1e-9)


@pytest.mark.parametrize("geometry", ["auto", "spectral"])
def test_adams_momentum_is_carried_into_the_sets(geometry):
    model, optimizer = start(geometry=geometry)
    adam, grads = Adam(model.parameters(), lr=1e-4, amsgrad=True), []
    adam.register_step_pre_hook(lambda *_: grads.append(model[0].weight.grad.clone()))
    descend(model, adam, batches(3))
    optimizer.load_state_dict(adam.state_dict())
    mean = (0.81 * grads[0] + 0.9 * grads[1] + grads[2]) / 2.71
    torch.testing.assert_close(optimizer.state[model[0].weight]["exp_avg"], mean)
    before = loss_on(model, batches()[0])
    assert_inside(train(model, optimizer))
    assert loss_on(model, batches()[0]) < before
    assert (optimizer.stats.polyak, optimizer.param_groups[0]["lr"]) == (True, 1e-4)


def test_tensors_that_cannot_be_told_apart_are_refused_and_the_advice_works():
    model = nn.Sequential(*(nn.Linear(4, 4, bias=False) for _ in range(3))).double()
    adam = Adam(model.parameters())
    descend(model, adam, loss_on=lambda model, batch: model(batch[:, :4]).sum())
    split = [{"params": [model[2].weight]}, {"params": [model[0].weight, model[1].weight]}]
    optimizer = LocalLMO([dict(group) for group in split])
    with pytest.raises(ValueError, match=r"cannot be paired.*regrouped\.state\.update"):
        optimizer.load_state_dict(adam.state_dict())
    regrouped = Adam(split)
    regrouped.state.update(adam.state)
    optimizer.load_state_dict(regrouped.state_dict())
    for param in model.parameters():
        mean = adam.state[param]["exp_avg"] / (1 - 0.9**12)
        torch.testing.assert_close(optimizer.state[param]["exp_avg"], mean)


def test_the_exact_method_refuses_adams_state():
    model = network()
    with pytest.raises(ValueError, match="keeps no moments"):
        LocalLMO.exact(model.parameters()).load_state_dict(Adam(model.parameters()).state_dict())


@pytest.mark.parametrize("polyak", [True, False])
def test_an_optimizer_whose_only_group_is_empty_steps_saves_and_takes_more_groups(polyak):
    model, optimizer = network(), LocalLMO([{"params": []}], polyak=polyak)
    optimizer.zero_grad()
    optimizer.step(loss=1.0)
    optimizer.load_state_dict(optimizer.state_dict())
    for group in groups(model):
        optimizer.add_param_group(group)
    assert loss_on(train(model, optimizer), batches()[0]) < loss_on(network(), batches()[0])
