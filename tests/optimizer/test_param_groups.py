import pytest
import torch
from plain_loop import network
from torch import nn

from torch_localmo import L2Ball, LinfBall, LocalLMO, SpectralBall, param_groups

BALL, BOX = SpectralBall(9.0), LinfBall(9.0)


def summary(model, patterns):
    names = {param: name for name, param in model.named_parameters()}
    return [
        ([names[param] for param in group["params"]], group.get("constraint", "unset"))
        for group in param_groups(model, patterns)
    ]


def tied():
    model = nn.ModuleDict({"embedding": nn.Embedding(3, 2), "head": nn.Linear(2, 3)})
    model.head.weight = model.embedding.weight
    return model


def test_the_first_matching_pattern_wins_and_unmatched_tensors_come_last():
    assert summary(network(), {"2.weight": None, "0.*": BOX, "*.weight": BALL}) == [
        (["2.weight"], None),
        (["0.weight", "0.bias"], BOX),
        (["2.bias"], "unset"),
    ]


def test_unmatched_tensors_take_the_optimizers_set_and_none_stays_free():
    optimizer = LocalLMO(param_groups(network(), {"*.weight": None}), constraint=BOX)
    assert [group["constraint"] for group in optimizer.param_groups] == [None, BOX]


def test_a_set_may_be_given_as_plain_data():
    [(_, constraint), _] = summary(network(), {"*.weight": {"name": "l2_ball", "radius": 2}})
    assert repr(constraint) == repr(L2Ball(2.0))


def test_patterns_match_a_bare_layer_and_a_compiled_model():
    assert summary(nn.Linear(2, 2), {"*.weight": BALL})[0] == (["weight"], BALL)
    compiled = torch.compile(network(), backend="eager")
    assert summary(compiled, {"0.weight": BALL})[0] == (["_orig_mod.0.weight"], BALL)


@pytest.mark.parametrize("pattern", ["embedding.weight", "head.weight", "*.weight"])
def test_a_tied_weight_is_listed_once_under_any_of_its_names(pattern):
    assert summary(tied(), {pattern: BALL}) == [(["embedding.weight"], BALL), (["head.bias"], "unset")]


def test_a_tied_weight_cannot_have_two_sets():
    with pytest.raises(ValueError, match=r"embedding\.weight and head\.weight are one tied tensor"):
        param_groups(tied(), {"embedding.*": BOX, "head.weight": BALL})


def test_a_pattern_that_matches_nothing_shows_the_nearest_names():
    with pytest.raises(ValueError, match=r"'head.wieght' matches no parameter.*\['head.weight'"):
        param_groups(tied(), {"head.wieght": BALL})


def test_a_matrix_set_on_a_vector_names_the_parameter():
    with pytest.raises(ValueError, match=r"matches 0\.bias\. SpectralBall needs a matrix"):
        param_groups(network(), {"*": BALL})
