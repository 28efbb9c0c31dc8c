"""Which rows each step sees. It depends on the seed and the step alone, so a resumed run sees the same."""

import numpy as np
import torch
from torch import Tensor


class Batches:
    """Shuffles the rows anew for each epoch, and drops the few that fill no batch."""

    def __init__(self, rows: int, batch_size: int | None, seed: int) -> None:
        self.size = min(rows, batch_size or rows)
        self._rows, self._seed = rows, seed
        self._epoch, self._order = -1, torch.arange(rows)

    def __getitem__(self, step: int) -> Tensor:
        epoch, position = divmod(step, self._rows // self.size)
        if epoch != self._epoch and self.size < self._rows:
            order = np.random.default_rng([self._seed, epoch]).permutation(self._rows)
            self._epoch, self._order = epoch, torch.from_numpy(order)
        return self._order[position * self.size : (position + 1) * self.size]
