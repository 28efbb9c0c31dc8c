import copy
from datetime import timedelta

import pytest
import torch.distributed as dist
from plain_loop import assert_same_weights, batches, groups, network, start, train
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from two_ranks import alone, own_half, start_spread

from torch_localmo import LocalLMO


@pytest.mark.parametrize("way", ["average_loss", "process_group"])
def test_ranks_may_train_separate_models(way, rank):
    data = own_half()[: 4 + rank]
    with alone():
        reference = train(*start(), data)
    choice = False if way == "average_loss" else [dist.new_group([index]) for index in range(2)][rank]
    assert_same_weights(train(*copy.deepcopy(start(**{way: choice})), data), reference, 0)


def test_separate_models_that_share_their_loss_by_mistake_earn_a_warning():
    with pytest.warns(UserWarning, match="average_loss=False"):
        train(*start(), own_half()[:1])


def test_an_optimizer_that_holds_a_part_of_the_model_earns_a_warning():
    model = DistributedDataParallel(network())
    with pytest.warns(UserWarning, match="all of its parameters"):
        train(model, ZeroRedundancyOptimizer(model.parameters(), LocalLMO), own_half()[:1])


def test_gradients_averaged_by_hand_equal_ddp():
    def average():
        for param in model.parameters():
            dist.all_reduce(param.grad)
            param.grad /= 2

    model, optimizer = start()
    train(model, optimizer, own_half(), before_step=average)
    assert_same_weights(model, train(*start_spread("ddp"), own_half()))


def test_gradients_may_be_views_of_ddps_buckets():
    model = DistributedDataParallel(network(), gradient_as_bucket_view=True)
    train(model, LocalLMO(groups(model)), own_half())
    assert_same_weights(model, train(*start_spread("ddp"), own_half()))


def test_uneven_inputs_can_stop_both_ranks_together(rank):
    with alone():
        reference = train(*start(), batches()[:3])
    model, optimizer = start_spread("ddp")
    with pytest.raises(RuntimeError, match="exhausted"), model.join(throw_on_early_termination=True):
        train(model, optimizer, own_half()[: 3 + rank])
    assert_same_weights(model, reference)


def test_uneven_inputs_under_a_plain_join_fail_clearly(rank):
    # The rank that has joined waits for the other to exit, or for this timeout.
    group = dist.new_group(timeout=timedelta(seconds=3))
    model = DistributedDataParallel(network(), process_group=group)
    optimizer = LocalLMO(groups(model), process_group=group)
    message = "A rank has run out of inputs" if rank == 1 else "Timed out|Connection"
    with pytest.raises(RuntimeError, match=message), model.join():
        train(model, optimizer, own_half()[: 1 + rank])
    dist.barrier()
