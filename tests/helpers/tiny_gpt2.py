"""A tiny GPT-2 with random weights, its `Trainer`, and the plain loop that the trainer must equal."""

import torch
from plain_loop import train_with_clipping
from torch.nn.functional import cross_entropy
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    Seq2SeqTrainingArguments,
    get_linear_schedule_with_warmup,
)

from torch_localmo import LocalLMO, SpectralBall
from torch_localmo.integrations.huggingface import LocalLMOTrainer

STEPS, ROWS, RADIUS = 6, 4, 1.0
CONSTRAINTS = {"*.attn.*.weight": SpectralBall(RADIUS)}


def next_token_loss(logits, labels, num_items_in_batch=None, **_):
    """Transformers' own loss, which would round the logits to fp32."""
    total = cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), reduction="sum")
    return total / ((labels[:, 1:] >= 0).sum() if num_items_in_batch is None else num_items_in_batch)


def gpt2():
    torch.manual_seed(0)
    sizes = {"vocab_size": 11, "n_positions": 6, "n_embd": 8, "n_layer": 1, "n_head": 2}
    rest = {"attn_pdrop": 0, "embd_pdrop": 0, "resid_pdrop": 0, "bos_token_id": 0, "eos_token_id": 0}
    model = GPT2LMHeadModel(GPT2Config(**sizes, **rest, initializer_range=0.3)).double()
    model.loss_function = next_token_loss
    return model


def texts():
    """Rows with different numbers of labelled tokens, so that microbatches weigh differently."""
    tokens = torch.randint(11, (STEPS * ROWS, 6), generator=torch.Generator().manual_seed(0))
    unlabelled = torch.arange(6) <= torch.arange(len(tokens))[:, None] % 3
    return tokens, tokens.masked_fill(unlabelled, -100)


def trainer(folder, cls=LocalLMOTrainer, accumulation=1, ranks=1, save_steps=None, **options):
    args = Seq2SeqTrainingArguments(
        folder,
        per_device_train_batch_size=ROWS // accumulation // ranks,
        gradient_accumulation_steps=accumulation,
        train_sampling_strategy="sequential",
        max_steps=STEPS,
        learning_rate=1e-2,
        warmup_steps=2,
        weight_decay=0.1,
        logging_steps=1,
        save_strategy="steps" if save_steps else "no",
        save_steps=save_steps or 1,
        use_cpu=True,
        disable_tqdm=True,
    )
    rows = [{"input_ids": tokens, "labels": labels} for tokens, labels in zip(*texts(), strict=True)]
    return cls(options.pop("model", None) or gpt2(), args, train_dataset=rows, **options)


def own_optimizer(model, **options):
    attention = model.transformer.h[0].attn
    bounded = [attention.c_attn.weight, attention.c_proj.weight]
    free = [param for param in model.parameters() if all(param is not other for other in bounded)]
    groups = [
        {"params": bounded, "constraint": SpectralBall(RADIUS), "transposed": [(8, 24)]},
        {"params": [param for param in free if param.ndim > 1]},
        {"params": [param for param in free if param.ndim == 1], "weight_decay": 0.0},
    ]
    return LocalLMO(groups, lr=1e-2, weight_decay=0.1, **options)


def plain_loop(**options):
    model = gpt2()
    optimizer = own_optimizer(model, **options)
    return train_with_clipping(
        model,
        optimizer,
        1.0,
        zip(*(column.split(ROWS) for column in texts()), strict=True),
        scheduler=get_linear_schedule_with_warmup(optimizer, 2, STEPS),
        loss_on=lambda model, batch: model(batch[0], labels=batch[1]).loss,
    )
