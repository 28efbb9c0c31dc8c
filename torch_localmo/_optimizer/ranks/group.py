"""What the processes that train one model tell each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from ...constraints._numerics.precision import widest_dtype
from .shards import shard_count


@dataclass(frozen=True)
class Ranks:
    """The processes that train one model together."""

    group: "dist.ProcessGroup | None" = None
    together: bool = True

    @property
    def count(self) -> int:
        joined = self.together and dist.is_available() and dist.is_initialized()
        return dist.get_world_size(self.group) if joined else 1

    @property
    def own(self) -> int:
        """This process's place among them."""
        return 0 if self.count == 1 else dist.get_rank(self.group)

    def sum(self, values: Sequence[float], device: torch.device) -> list[float]:
        """Add up each value over the ranks, in one collective."""
        if self.count == 1:
            return list(values)
        device = self._channel(device)
        totals = torch.tensor(values, dtype=widest_dtype(device), device=device)
        dist.all_reduce(totals, group=self.group)
        return totals.tolist()

    def broadcast(self, tensor: Tensor, source: int) -> Tensor:
        """The source's tensor. The others pass one of its shape, which may be overwritten."""
        if self.count == 1:
            return tensor
        sent = tensor.to(self._channel(tensor.device))
        dist.broadcast(sent, group=self.group, group_src=source)
        return sent.to(tensor.device)

    def check_all_present(self, device: torch.device) -> None:
        """Fail if a rank has run out of inputs under `join()`, where any other collective would hang."""
        # Such a rank waits in a collective of just this shape, and adds nothing to it.
        present = torch.ones(1, device=self._channel(device))
        dist.all_reduce(present, group=self.group)
        if present.item() < self.count:
            raise RuntimeError(
                "A rank has run out of inputs, and LocalLMO needs every rank's loss. Give all ranks the "
                "same number of batches, as DistributedSampler does, or stop them together with "
                "join(throw_on_early_termination=True)."
            )

    def check_shards(self, params: Sequence[Tensor]) -> None:
        for shards in {shard_count(param) for param in params}:
            if self.count % shards:
                raise ValueError(
                    f"A parameter is sharded over {shards} ranks, but LocalLMO works with {self.count}. "
                    "Keep average_loss=True, with a process_group that holds all of the shards."
                )

    def _channel(self, device: torch.device) -> torch.device:
        """`device`, if the group can communicate on it. NCCL cannot, on offloaded weights."""
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
        return device if device.type in kinds else torch.device(kinds[0])

    def __deepcopy__(self, _: object) -> "Ranks":
        return self  # A process group cannot be copied.


def read_scalars(scalars: Sequence[Tensor]) -> list[float]:
    """Bring many 0-d tensors to the host, in one round trip to each device."""
    devices = [scalar.device for scalar in scalars]
    if len(set(devices)) == 1:
        return torch.stack(list(scalars)).tolist()
    read = {
        device: iter(
            torch.stack([s for s, own in zip(scalars, devices, strict=True) if own == device]).tolist()
        )
        for device in set(devices)
    }
    return [next(read[device]) for device in devices]
