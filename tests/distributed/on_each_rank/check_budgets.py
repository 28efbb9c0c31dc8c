import pytest
import torch
from budgeted import ORDER, errors, start, train
from torch.nn.parallel import DistributedDataParallel
from two_ranks import alone, assert_ranks_agree, own_half
from unfair_rows import flat_weights


@pytest.mark.parametrize("adam", [False, True])
def test_values_and_gradients_are_pooled_over_the_ranks(adam):
    with alone():
        reference, optimizer, budget = start(0.5, adam=adam)
        train(reference, optimizer, budget, ORDER[:20])
        budget.enforce(lambda: errors(reference)[1])
    model, optimizer, budget = start(0.5, adam=adam)
    model = DistributedDataParallel(model)
    train(model, optimizer, budget, own_half(ORDER[:20]), microbatches=2)
    budget.enforce(lambda: errors(model)[1])
    torch.testing.assert_close(flat_weights(model), flat_weights(reference), rtol=0, atol=1e-6)
    assert_ranks_agree(model)
