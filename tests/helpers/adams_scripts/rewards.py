"""TRL's GRPO and RLOO teach a tiny GPT-2 to say one word. Centred advantages make their loss 0."""

import tempfile
from statistics import fmean
from unittest import mock

import torch
import trl
from datasets import Dataset
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast, PrinterCallback

from torch_localmo import LocalLMO
from torch_localmo.integrations.huggingface import LocalLMOTrainer

WORDS, LENGTH = ["<end>", *"abcdefghijk"], 4


def tokenizer():
    words = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, unk_token="<end>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>", pad_token="<end>")


def share_of_a(completions, **_):
    return [text.split().count("a") / LENGTH for text in completions]


def trained(cls, seed, method, steps=60, lr=1e-2):
    torch.manual_seed(seed)
    sizes = {"vocab_size": len(WORDS), "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, pad_token_id=0))
    base, config = getattr(trl, f"{method.upper()}Trainer"), getattr(trl, f"{method.upper()}Config")
    kind = type("Trainer", (LocalLMOTrainer, base), {}) if cls is LocalLMO else base
    # TRL would report each trainer that is built to the Hub.
    with tempfile.TemporaryDirectory() as folder, mock.patch("trl.trainer.base_trainer.send_telemetry"):
        args = config(
            folder,
            **({"loss_type": "grpo"} if method == "grpo" else {}),
            beta=0.0,
            learning_rate=lr,
            lr_scheduler_type="constant",
            max_steps=steps,
            per_device_train_batch_size=16,
            num_generations=8,
            max_completion_length=LENGTH,
            disable_dropout=True,
            gradient_checkpointing=False,
            bf16=False,
            use_cpu=True,
            logging_steps=1,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            seed=seed,
        )
        prompts = Dataset.from_dict({"prompt": ["b c", "d e"] * steps})
        trainer = kind(model, share_of_a, args, train_dataset=prompts, processing_class=tokenizer())
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return trainer


def last_reward(trainer):
    return fmean([entry["reward"] for entry in trainer.state.log_history if "reward" in entry][-5:])


def score(cls, seed, **options):
    """The mean reward of the last five steps. 1 is the most."""
    return last_reward(trained(cls, seed, **options))
