"""The plain loop's regression, as a Lightning module."""

import lightning
import torch
from plain_loop import batches, groups, loss_on, network
from torch.utils.data import DataLoader

from torch_localmo import LocalLMO
from torch_localmo.integrations.lightning import LocalLMOCallback


class Automatic(lightning.LightningModule):
    def __init__(self, dtype=torch.float64, skips=(), **options):
        super().__init__()
        self.network, self.skips, self.options = network(dtype), skips, options

    def training_step(self, batch, index):
        return None if index in self.skips else loss_on(self.network, batch)

    def configure_optimizers(self):
        return LocalLMO(groups(self.network), **self.options)


def fit(module, data=None, *, callback=True, others=(), ckpt_path=None, validation=None, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    callbacks = [LocalLMOCallback(), *others] if callback else list(others)
    trainer = lightning.Trainer(
        accelerator="cpu", callbacks=callbacks, **{"max_epochs": 1, **quiet, **options}
    )
    trainer.fit(
        module,
        DataLoader(batches() if data is None else data, batch_size=None),
        validation,
        ckpt_path=ckpt_path,
    )
    return trainer
