"""Outputs that are no logits, inputs that are no tensors, and other ways to a false guarantee."""

import numpy as np
import pytest
import torch
from torch import nn
from unfair_rows import batches, flat_weights, start, train, unfair_rows

from torch_localmo.fairness import BoundNotMetError, RateConstraint

ROWS = unfair_rows((300, 200))


def calls(fairness, model):
    return {
        "penalty": lambda: fairness.penalty(model(ROWS.x), ROWS.groups),
        "gap": lambda: fairness.gap(model(ROWS.x)),
        "enforce": lambda: fairness.enforce(model, ROWS.x),
        "certify": lambda: fairness.certify(model, ROWS.x, ROWS.groups),
    }


@pytest.mark.parametrize("call", ["penalty", "gap", "enforce", "certify"])
@pytest.mark.parametrize(
    "ending",
    [
        torch.sigmoid,
        lambda z: z.sigmoid().squeeze(1).double(),
        lambda z: torch.cat([-z, z], 1).softmax(1)[:, 1],
    ],
)
def test_a_model_that_ends_in_a_probability_is_refused(call, ending):
    model, _, fairness = start(ROWS)
    with pytest.raises(ValueError, match="not logits"):
        calls(fairness, lambda x: ending(model(x)))[call]()


@pytest.mark.parametrize("call", ["gap", "enforce", "certify"])
@pytest.mark.parametrize(
    "ending",
    [
        lambda z: z.sigmoid().detach(),
        lambda z: 50 + z,
        lambda z: z.sigmoid().detach() * (torch.arange(len(z)) > 0)[:, None],
    ],
)
def test_with_no_graph_to_prove_it_there_is_a_warning_and_no_certificate(call, ending):
    model, _, fairness = start(ROWS, bound=0.9)
    with pytest.warns(UserWarning, match="one class.*before any sigmoid"):
        result = calls(fairness, lambda x: ending(model(x)))[call]()
    if call == "certify":
        assert (result.certified, result.limit) == (False, 1)
        assert str(result).startswith("Not certified: the model predicts one class")


def test_selecting_nobody_is_not_certified():
    with pytest.warns(UserWarning, match="one class, 0, for every row"):
        assert not start(ROWS)[2].certify(nn.Identity(), -torch.ones(500), ROWS.groups)


def test_outputs_that_stay_positive_in_training_earn_a_warning():
    model, optimizer, fairness = start(ROWS, adam=True)
    with pytest.warns(UserWarning, match="below zero for 100 steps"):
        train(lambda x: model(x).square(), optimizer, fairness, ROWS, batches(ROWS, 100, 16))


@pytest.mark.filterwarnings("error")
def test_real_logits_that_start_between_0_and_1_pass_and_so_do_two_probabilities():
    model, optimizer, fairness = start(ROWS, adam=True)
    nn.init.zeros_(model[-1].weight)
    nn.init.constant_(model[-1].bias, 0.5)
    train(model, optimizer, fairness, ROWS, batches(ROWS, 110))
    logits = model(ROWS.x)
    both = torch.cat([-logits, logits], 1).softmax(1)
    assert fairness.gap(both) == fairness.gap((logits > 0).float()) == fairness.gap(logits)


@pytest.mark.parametrize("wrapped", [False, True])
def test_under_opacus_the_loss_of_privacy_is_named(wrapped):
    import opacus

    model, optimizer, fairness = start(ROWS, adam=True)
    private = opacus.optimizers.DPOptimizer(
        optimizer, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=128
    )
    if wrapped:
        fairness = RateConstraint(private, "demographic_parity", 0.05, ROWS.groups, ROWS.y)
    with pytest.warns(
        UserWarning, match="voids the privacy guarantee of Opacus|Full backward hook"
    ) as caught:
        train(opacus.GradSampleModule(model), private, fairness, ROWS, batches(ROWS, 1))
    assert any("Opacus" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:The model meets the bound")
@pytest.mark.parametrize("kind", ["whole numbers", "array", "frame"])
def test_arrays_and_frames_give_what_a_tensor_gives(kind):
    x = (3 * ROWS.x).round()
    x[:, 5] = x[:, 5] > 0
    given = x.numpy().astype(int if kind == "whole numbers" else float)
    if kind == "frame":
        import pandas as pd

        given = pd.DataFrame(given, index=np.arange(500)[::-1]).astype({0: int, 1: "Float64", 5: bool})
    results = []
    for inputs in x, given:
        model, _, fairness = start(ROWS, bound=0.001)
        gap = fairness.enforce(model, inputs)
        results.append((gap, fairness.certify(model, inputs, ROWS.groups), flat_weights(model).tolist()))
    assert results[0] == results[1]


def test_row_numbers_stay_whole_and_a_column_of_text_is_named():
    import pandas as pd

    fairness = start(ROWS)[2]
    found = fairness.certify(lambda rows: ROWS.x[rows, 0], np.arange(500), ROWS.groups)
    assert found.gap == pytest.approx(fairness.gap(ROWS.x[:, 0]))
    with pytest.raises(ValueError, match="column 'town' of inputs holds text"):
        fairness.certify(nn.Identity(), pd.DataFrame({"age": [1, 2], "town": ["x", "y"]}), [0, 1])


@pytest.mark.filterwarnings("ignore:The model meets the bound")
def test_enforce_acts_on_an_optimizers_average_and_a_failure_takes_it_out_again():
    import schedulefree

    model = start(ROWS)[0]
    optimizer = schedulefree.AdamWScheduleFree(model.parameters(), lr=0.05)
    fairness = RateConstraint(optimizer, "demographic_parity", 0.05, ROWS.groups)
    optimizer.train()
    last = flat_weights(train(model, optimizer, None, ROWS, batches(ROWS, 20)))
    with pytest.raises(BoundNotMetError):
        fairness.enforce(model, ROWS.x * torch.nan)
    assert torch.equal(flat_weights(model), last)
    assert optimizer.param_groups[0]["train_mode"]
    gap = fairness.enforce(model, ROWS.x)
    optimizer.eval()
    assert fairness.gap(model(ROWS.x)) == gap <= 0.05
