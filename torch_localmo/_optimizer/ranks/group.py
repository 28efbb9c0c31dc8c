"""What the processes that train one model tell each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ...constraints._numerics.precision import widest_dtype
from .shards import shard_count

Data = TypeVar("Data")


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

    def gather(self, own: Data) -> list[Data]:
        """Each rank's plain data."""
        gathered = [own] * self.count
        if self.count > 1:
            dist.all_gather_object(gathered, own, group=self.group)
        return gathered

    def exchange(
        self, outgoing: Sequence[Sequence[Tensor]], expected: Sequence[Sequence[Tensor]], device: torch.device
    ) -> list[list[Tensor]]:
        """Send `outgoing[r]` to each rank `r`, and get tensors like `expected[r]` from it, all at once."""
        if self.count == 1:
            return [list(outgoing[0])]
        sent, sent_sizes, slots = _message(outgoing, self._channel(device))
        for rank_slots, tensors in zip(slots, outgoing, strict=True):
            for slot, tensor in zip(rank_slots, tensors, strict=True):
                slot.copy_(tensor)
        received, received_sizes, slots = _message(expected, sent.device)
        dist.all_to_all_single(received, sent, received_sizes, sent_sizes, group=self.group)
        return slots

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


def _message(
    like: Sequence[Sequence[Tensor]], device: torch.device
) -> tuple[Tensor, list[int], list[list[Tensor]]]:
    """Bytes for such tensors, how many of them go with each rank, and their views as those tensors."""
    # Each view must start at a multiple of its type's size.
    sizes = [[-(-tensor.nbytes // 8) * 8 for tensor in tensors] for tensors in like]
    memory = torch.empty(sum(map(sum, sizes)), dtype=torch.uint8, device=device)
    chunks = iter(memory.split([size for own in sizes for size in own] or [0]))
    views = [[next(chunks).view(t.dtype)[: t.numel()].view(t.shape) for t in tensors] for tensors in like]
    return memory, [sum(own) for own in sizes], views


def read_numbers(scalars: Sequence[Tensor], vectors: Sequence[Tensor] = ()) -> list[float]:
    """Bring all their entries to the host, in this order, in one round trip to each device."""
    devices = {tensor.device for tensor in (*scalars, *vectors)}
    if len(devices) == 1:
        parts = [torch.stack(list(scalars)), *vectors] if scalars else list(vectors)
        return (torch.cat(parts) if vectors else parts[0]).tolist()
    on = {d: [[t for t in tensors if t.device == d] for tensors in (scalars, vectors)] for d in devices}
    read = {device: iter(read_numbers(*own)) for device, own in on.items()}
    return [next(read[tensor.device]) for tensor in (*scalars, *vectors) for _ in range(tensor.numel())]
