"""Each parameter's state, and how the parameters are cut or packed into blocks."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ._blocks import Block, Buffer, GatheredBlock, Moments, Settings
from ._distributed import is_sharded, local, shard_like
from ._fast_blocks import BoxBlock, FreeBlock, SpectralBlock
from .constraints import Box, Constraint, SpectralBall
from .constraints.precision import HALF_DTYPES, widest_dtype, working_dtype

Group: TypeAlias = dict[str, Any]
State: TypeAlias = MutableMapping[Tensor, dict[str, Any]]

# Entries in a block. A CPU wants it in cache; an accelerator wants few, large kernels.
_CPU_BLOCK = 1 << 19
_ACCELERATOR_BLOCK = 1 << 24


def is_box(constraint: Constraint | None) -> bool:
    """Whether the projection is a clamp, which works on any slice of a tensor."""
    return constraint is None or type(constraint).project is Box.project


def prepare_state(param: Tensor, state: dict[str, Any], group: Group) -> None:
    """Create a parameter's state, or make it follow a change of device, dtype or set."""
    state.setdefault("step", 0)
    if group["exact"]:
        return
    constraint, dtype = group["constraint"], working_dtype(param.dtype)
    coupled = () if constraint is None else constraint.coupled_dims(param)
    shape = tuple(1 if dim in coupled else size for dim, size in enumerate(param.shape))
    if "exp_avg" not in state:
        state["exp_avg"] = torch.zeros_like(param, dtype=dtype, memory_format=torch.contiguous_format)
        state["exp_avg_sq"] = (
            torch.zeros_like(state["exp_avg"])
            if is_box(constraint)
            else torch.zeros(shape, dtype=dtype, device=param.device)
        )
    if state["exp_avg_sq"].shape != shape:
        state["exp_avg_sq"] = state["exp_avg_sq"].mean().expand(shape)
    for key in ("exp_avg", "exp_avg_sq"):
        state[key] = state[key].to(param.device, dtype).contiguous()


@dataclass
class _Unit:
    """Parameters that take their step together, as long as all have gradients and equal step counts."""

    group: int
    params: list[Tensor]
    blocks: list[Block]
    alone: dict[int, list[Block]] = field(default_factory=dict)


class Layout:
    """The blocks of an optimizer, and their buffers. It is a cache: nothing here is saved."""

    def __init__(self, groups: Sequence[Group], state: State) -> None:
        self._scratch: dict[Hashable, Tensor] = {}
        self._units = []
        for index, group in enumerate(groups):
            for params in _packs(group):
                for param in params:
                    prepare_state(param, state[param], group)
                self._units.append(_Unit(index, params, self._blocks(params, group, state)))
        self.only_boxes = all(is_box(group["constraint"]) for group in groups)
        self.sharded = any(is_sharded(unit.params[0]) for unit in self._units)
        self._fingerprint = _fingerprint(groups, state)

    def fits(self, groups: Sequence[Group], state: State) -> bool:
        return self._fingerprint == _fingerprint(groups, state)

    def begin_step(self, groups: Sequence[Group], state: State, window: float) -> list[Block]:
        """Count a step for each parameter that has a gradient, and return their blocks."""
        active = []
        for unit in self._units:
            group = groups[unit.group]
            steps, grads = {}, {}
            for position, param in enumerate(unit.params):
                if (grad := param.grad) is not None:
                    record = state[param]
                    steps[position] = record["step"] = record["step"] + 1
                    grads[position] = grad.to_dense() if grad.is_sparse else grad
            if len(steps) == len(unit.params) and len(set(steps.values())) == 1:
                runs = [(unit.blocks, steps[0], list(grads.values()))]
            else:
                for position in steps.keys() - unit.alone.keys():
                    unit.alone[position] = self._blocks([unit.params[position]], group, state)
                runs = [(unit.alone[position], step, [grads[position]]) for position, step in steps.items()]
            for blocks, step, own_grads in runs:
                settings = Settings.of(group, step, window)
                for block in blocks:
                    block.begin(settings, own_grads)
                active += blocks
        return active

    def _blocks(self, params: list[Tensor], group: Group, state: State) -> list[Block]:
        constraint, first = group["constraint"], params[0]
        dtype = widest_dtype(first.device) if group["exact"] else working_dtype(first.dtype)
        end_to_end = len(params) > 1 and is_box(constraint)
        moments = None
        if not group["exact"]:
            records = [state[param] for param in params]
            moments = Moments(*(_join(records, key, end_to_end) for key in ("exp_avg", "exp_avg_sq")))
        kind = _kind(first, group)
        sliceable = len(params) == 1 and is_box(constraint)
        if sliceable and constraint is not None:
            constraint = own_shard(constraint, first)
        blocks = []
        for rows in _slices(local(first)) if sliceable else [None]:
            shapes = [local(param).shape if rows is None else local(param)[rows].shape for param in params]
            size = sum(map(math.prod, shapes))
            start = _buffer(local(first).new_empty(size, dtype=dtype), shapes, end_to_end)
            # Only a diagonal metric is as large as the weights, and needs the third buffer.
            diagonal = moments is not None and moments.square.shape == moments.mean.shape
            memory = [self._shared(slot, start.whole) for slot in (0, 1, 2 if diagonal else 1)]
            scratch = [_buffer(flat, shapes, end_to_end) for flat in memory]
            own = moments if moments is None or rows is None else Moments(*(m[:, rows] for m in moments))
            blocks.append(kind(params, rows, _own_rows(constraint, rows), own, start, scratch))
        return blocks

    def _shared(self, slot: int, like: Tensor) -> Tensor:
        key = (slot, like.device, like.dtype)
        if key not in self._scratch or len(self._scratch[key]) < like.numel():
            self._scratch[key] = like.new_empty(like.numel())
        return self._scratch[key][: like.numel()]


def _kind(param: Tensor, group: Group) -> type[Block]:
    constraint = group["constraint"]
    if is_sharded(param) and not is_box(constraint):
        return GatheredBlock
    if group["exact"] or param.dtype in HALF_DTYPES:
        return Block  # These step in a wider type than the weights have.
    if constraint is None:
        return FreeBlock
    if is_box(constraint):
        return BoxBlock
    return SpectralBlock if type(constraint) is SpectralBall else Block


def _fingerprint(groups: Sequence[Group], state: State) -> list[object]:
    """What the blocks depend on. Frameworks replace parameters, move them, and swap state tensors."""
    marks: list[object] = []
    for group in groups:
        marks.append(id(group["constraint"]))
        for param in group["params"]:
            mean = state[param].get("exp_avg") if param in state else None
            marks.append((id(param), id(mean), param.shape, param.requires_grad, param.dtype, param.device))
    return marks


def _block_size(param: Tensor) -> int:
    return _CPU_BLOCK if param.device.type == "cpu" else _ACCELERATOR_BLOCK


def _has_tensor_bounds(constraint: Constraint | None) -> bool:
    return isinstance(constraint, Box) and Tensor in (type(constraint.low), type(constraint.high))


def _packs(group: Group) -> Iterator[list[Tensor]]:
    """The group's trainable parameters: small ones in packs, each large one alone, the largest first."""
    constraint = group["constraint"]
    any_shape = is_box(constraint) and not _has_tensor_bounds(constraint)
    packs: dict[Hashable, list[Tensor]] = defaultdict(list)
    filled: dict[Hashable, int] = defaultdict(int)
    for param in sorted(group["params"], key=Tensor.numel, reverse=True):
        if not param.requires_grad or param.numel() == 0:
            continue
        if 2 * param.numel() > _block_size(param) or is_sharded(param) or _has_tensor_bounds(constraint):
            yield [param]
            continue
        key = (param.device, param.dtype, None if any_shape else param.shape)
        if filled[key] + param.numel() > _block_size(param):
            yield packs.pop(key)
            filled[key] = 0
        packs[key].append(param)
        filled[key] += param.numel()
    yield from packs.values()


def _slices(x: Tensor) -> list[slice | None]:
    count = math.ceil(x.numel() / _block_size(x))
    if count <= 1:
        return [None]
    rows = math.ceil(len(x) / count)
    return [slice(first, first + rows) for first in range(0, len(x), rows)]


def _buffer(flat: Tensor, shapes: Sequence[torch.Size], end_to_end: bool) -> Buffer:
    chunks = flat.split([math.prod(shape) for shape in shapes])
    parts = [chunk.view(shape) for chunk, shape in zip(chunks, shapes, strict=True)]
    return Buffer(flat if end_to_end else flat.view(len(shapes), *shapes[0]), parts)


def _join(records: Sequence[dict[str, Any]], key: str, end_to_end: bool) -> Tensor:
    """One tensor in the block's shape, of which each record's entry becomes a view."""
    if len(records) == 1:
        return local(records[0][key])[None]
    tensors = [record[key] for record in records]
    joined = _buffer(torch.cat([t.flatten() for t in tensors]), [t.shape for t in tensors], end_to_end)
    for record, part in zip(records, joined.parts, strict=True):
        record[key] = part
    return joined.whole


def own_shard(box: Any, param: Tensor) -> Any:
    """The box with its tensor bounds, if it has any, in the shape of this rank's part of `param`."""
    if not _has_tensor_bounds(box):
        return box
    bounds = (torch.as_tensor(bound, dtype=torch.float64, device="cpu") for bound in (box.low, box.high))
    return Box(*(local(shard_like(bound.expand(param.shape), param)) for bound in bounds))


def _own_rows(constraint: Any, rows: slice | None) -> Any:
    if rows is None or not _has_tensor_bounds(constraint):
        return constraint
    return Box(constraint.low[rows], constraint.high[rows])
