"""Lightning and Hugging Face on two ranks."""

import pytest
import tiny_gpt2
from lightning_module import Automatic, fit
from plain_loop import assert_same_weights, start, train_with_clipping
from two_ranks import alone, own_half


def test_lightning_under_ddp_equals_the_plain_loop():
    with alone():
        reference = train_with_clipping(*start(), 0.1)
    module, halves = Automatic(), [part for batch in own_half() for part in batch.chunk(2)]
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.1, "use_distributed_sampler": False}
    fit(module, halves, strategy="ddp", devices=2, **options)
    assert_same_weights(module.network, reference)


@pytest.mark.filterwarnings("ignore:Projecting")
def test_the_trainer_under_ddp_equals_the_plain_loop(shared):
    with alone():
        reference = tiny_gpt2.plain_loop()
    trainer = tiny_gpt2.trainer(shared, accumulation=2, ranks=2, constraints=tiny_gpt2.CONSTRAINTS)
    trainer.train()
    assert trainer.args.world_size == 2
    assert_same_weights(trainer.model, reference)
