"""What the first release computed and stored. The fixtures were written by it, and are never written anew."""

import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from plain_loop import batches, network, train, weights
from released_runs import CASES, groups_with_tensors, trajectory
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from torch_localmo import LocalLMO

pytestmark = pytest.mark.filterwarnings("ignore:Projecting on", "ignore:torch.distributed is")

FIXTURES = Path(__file__).parents[1] / "fixtures"
WEIGHTS, RESUMED = (torch.load(FIXTURES / f"{name}_format_1.pt") for name in ("weights", "resumed"))
BUILDS = {"default": LocalLMO, "exact": LocalLMO.exact}


def _as_released(case):
    return {} if "exact" in case else {"geometry": "adam"}


@pytest.mark.parametrize("case", CASES)
def test_the_weights_follow_the_first_releases(case):
    torch.testing.assert_close(
        trajectory(*CASES[case], **_as_released(case)), WEIGHTS[case], rtol=0, atol=1e-9
    )


def assert_goes_on_as_it_did(name, model, optimizer, tolerance=1e-9):
    train(model, optimizer, batches(30)[20:])
    torch.testing.assert_close(weights(model), RESUMED[name]["ten_steps_later"], rtol=0, atol=tolerance)
    assert optimizer.stats.step == 30


@pytest.mark.parametrize("name", BUILDS)
def test_a_pickled_optimizer_goes_on(name):
    model, optimizer = pickle.loads(RESUMED[name]["pickle"])
    assert optimizer.stats.step == 20
    assert_goes_on_as_it_did(name, *pickle.loads(pickle.dumps((model, optimizer))))


@pytest.mark.parametrize("name", BUILDS)
def test_a_state_goes_on_with_the_sets_that_it_holds(name):
    model, saved = network(seed=1), RESUMED[name]["state"]
    optimizer = BUILDS[name]([{"params": group["params"]} for group in groups_with_tensors(model)])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_goes_on_as_it_did(name, model, optimizer)


@pytest.mark.parametrize("form", ["nested", "flat"])
def test_a_distributed_checkpoint_goes_on(form):
    model, options = network(seed=1), StateDictOptions(flatten_optimizer_state_dict=form == "flat")
    optimizer = LocalLMO(groups_with_tensors(model))
    state = dict(zip(["model", "optimizer"], get_state_dict(model, optimizer, options=options), strict=True))
    dcp.load(state, checkpoint_id=FIXTURES / "distributed_format_1" / form)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )
    assert_goes_on_as_it_did("default", model, optimizer)


@pytest.mark.parametrize("version", [1, 2])
def test_every_pickled_set_projects_as_it_did(version):
    for saved in torch.load(FIXTURES / f"sets_format_{version}.pt").values():
        constraint = pickle.loads(saved["pickle"])
        torch.testing.assert_close(constraint.project(saved["x"]), saved["nearest"], rtol=0, atol=1e-12)
        LocalLMO([saved["x"].clone().requires_grad_()], constraint=constraint).state_dict()
