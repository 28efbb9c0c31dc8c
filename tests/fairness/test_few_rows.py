import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from torch_localmo._tabular.fitting.ridge import leverages
from torch_localmo.experiments.classifiers.population import draw_rows
from torch_localmo.fairness import RateConstraint

NEW = draw_rows(20_000, 2, 99)


def enforced(criterion, bound, seed, knows_leverage):
    """The gap on new rows of a logistic model that is moved to the bound, and the gap that `enforce` gave."""
    x, y, groups = draw_rows(500, 2, seed)
    fitted, model = LogisticRegression().fit(x, y), torch.nn.Linear(12, 1)
    model.load_state_dict({"weight": torch.tensor(fitted.coef_), "bias": torch.tensor(fitted.intercept_)})
    known = leverages(x.double().numpy(), fitted.decision_function(x), np.ones(500), 1.0)
    fairness = RateConstraint(torch.optim.SGD(model.parameters()), criterion, bound, groups, y)
    gap = fairness.enforce(model, x, leverage=known if knows_leverage else None)
    return NEW.score(model(NEW.features).squeeze(1) > 0, criterion).gap, gap


@pytest.mark.filterwarnings("ignore:The model meets")
@pytest.mark.parametrize(
    ("criterion", "bound", "sign"), [("equal_opportunity", 0.05, 1), ("min_recall", 0.9, -1)]
)
def test_leverages_carry_a_small_tables_bound_over_to_new_rows(criterion, bound, sign):
    aimed, plain = (
        sign * (np.array([enforced(criterion, bound, seed, knows) for seed in range(12)]) - bound)
        for knows in (True, False)
    )
    assert aimed[:, 1].max() <= 0
    assert aimed[:, 0].mean() < min(0.025, plain[:, 0].mean() - 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"leverage": [1, -1]}, "Leverages must be finite and 0 or more"),
        ({"loss_weights": [1]}, "1 loss weights for 2 rows"),
        ({"leverage": [1, 1], "held_out": [0, 1]}, "Pass one of them"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    model = torch.nn.Linear(1, 1)
    fairness = RateConstraint(torch.optim.SGD(model.parameters()), "demographic_parity", 0.1, [0, 1])
    with pytest.raises(ValueError, match=message):
        fairness.enforce(model, torch.zeros(2, 1), **arguments)
