"""The blocks of an optimizer. It is a cache: nothing here is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._geometry import Coefficients
from ...constraints._numerics.precision import widest_dtype, working_dtype
from ...constraints.retraction import Clamp, has_cap, has_tensor_bounds, is_entrywise
from ..gradients import adjusted, decoupled_decay, needs_adjusting, real
from ..ranks import Ranks
from ..ranks.shards import is_sharded, local, own_part
from ..state import Group, State, geometry_of, prepare_state, steps_by_entries
from .arc import BlockArc
from .block import Block, BoxBlock, FreeBlock, HeadingBlock, Stepper
from .fused import FusedBlock, can_compile, is_worth_fusing
from .owned import OwnedBlock
from .packing import packs, slices
from .span import Span, Workspace


@dataclass
class _Pack:
    """Parameters that take their step together, as long as all have gradients and equal step counts."""

    group: int
    params: list[Tensor]
    blocks: list[Stepper]
    alone: dict[int, list[Stepper]] = field(default_factory=dict)


class Layout:
    """With `replicas`, every rank would take the same step, so they share the costly matrices out."""

    def __init__(self, groups: Sequence[Group], state: State, ranks: Ranks, replicas: bool) -> None:
        self._ranks, self._replicas, self._workspace = ranks, replicas, Workspace()
        self._loads = [0.0] * ranks.count
        self._packs = [
            _Pack(index, params, self._blocks(params, group, state))
            for index, group in enumerate(groups)
            for params in packs(group, ranks.count)
        ]
        blocks = [block for pack in self._packs for block in pack.blocks]
        self._waits = any(block.retraction.waits for block in blocks)
        self._is_divided = any(self._loads) or any(is_sharded(pack.params[0]) for pack in self._packs)
        self._fingerprint = _fingerprint(groups, state)

    def fits(self, groups: Sequence[Group], state: State, replicas: bool) -> bool:
        return replicas == self._replicas and self._fingerprint == _fingerprint(groups, state)

    def begin_step(
        self, groups: Sequence[Group], state: State, window: float, device: torch.device
    ) -> BlockArc:
        """Count a step for each parameter that has a gradient, and return the arc over their blocks."""
        active = []
        for pack in self._packs:
            group = groups[pack.group]
            for blocks, step, grads in self._stepping(pack, group, state):
                beta1, beta2 = map(float, group["betas"])
                coefficients = Coefficients.at(
                    step, window, (beta1, beta2), group["eps"], decoupled_decay(group)
                )
                for block in blocks:
                    block.begin(grads, coefficients, float(group["lr"]))
                active += blocks
        return BlockArc(
            active, self._ranks if self._is_divided else Ranks(together=False), device, self._waits
        )

    def _stepping(
        self, pack: _Pack, group: Group, state: State
    ) -> list[tuple[list[Stepper], int, list[Tensor]]]:
        """The pack's blocks with their step count and gradients: as one if it can, and else one by one."""
        steps, grads = {}, {}
        for position, param in enumerate(pack.params):
            if (grad := param.grad) is not None:
                record = state[param]
                steps[position] = record["step"] = record["step"] + 1
                grads[position] = grad.to_dense() if grad.is_sparse else grad
        if needs_adjusting(pack.params[0], group):
            grads = {at: adjusted(grad, pack.params[at], group) for at, grad in grads.items()}
        if len(steps) == len(pack.params) and len(set(steps.values())) == 1:
            return [(pack.blocks, steps[0], list(grads.values()))]
        for position in sorted(steps.keys() - pack.alone.keys()):
            pack.alone[position] = self._blocks([pack.params[position]], group, state)
        return [(pack.alone[position], step, [grads[position]]) for position, step in steps.items()]

    def _blocks(self, params: list[Tensor], group: Group, state: State) -> list[Stepper]:
        records, params = [state[param] for param in params], [real(param) for param in params]
        for param, record in zip(params, records, strict=True):
            keys = prepare_state(param, record, group)
        first = params[0]
        dtype = widest_dtype(first.device) if group["exact"] else working_dtype(first.dtype)
        by_entries = steps_by_entries(first, group)
        if not by_entries and (is_sharded(first) or (self._replicas and _is_costly(first, group))):
            return [self._owned_block(params, records, keys, dtype, group)]
        joined = {key: _join(records, key, by_entries) for key in keys}
        if len(params) > 1 or not by_entries:
            return [self._block(Span(params, dtype, end_to_end=by_entries), joined, group)]
        return [
            self._block(
                Span(params, dtype, rows),
                {k: v if rows is None else v[:, rows] for k, v in joined.items()},
                group,
            )
            for rows in slices(local(first), _can_fuse(first, group))
        ]

    def _block(self, span: Span, state: Mapping[str, Tensor], group: Group) -> Block:
        first, constraint = span.params[0], group["constraint"]
        geometry = geometry_of(first, group)
        retraction = geometry.retraction(constraint, first)
        if has_tensor_bounds(constraint):
            rows = ... if span.rows is None else span.rows
            retraction = Clamp(
                constraint, first.dtype, lambda bound: own_part(bound.expand(first.shape), first)[rows]
            )
        return _kind(span, group)(span, state, geometry, constraint, retraction, self._workspace)

    def _owned_block(
        self,
        params: list[Tensor],
        records: list[dict[str, Any]],
        keys: list[str],
        dtype: torch.dtype,
        group: Group,
    ) -> OwnedBlock:
        first, constraint = params[0], group["constraint"]
        geometry = geometry_of(first, group)
        retraction = geometry.retraction(constraint, first)

        def make_block(weights: list[Tensor], state: Mapping[str, Tensor]) -> Block:
            span = Span(weights, dtype)
            return _kind(span, group)(span, state, geometry, constraint, retraction, self._workspace)

        # Matrix products and decompositions cost the number of entries times the shorter side.
        rows = max(1, first.shape[0] if first.ndim else 1)
        owner = self._loads.index(min(self._loads))
        self._loads[owner] += len(params) * first.numel() * min(rows, first.numel() / rows)
        return OwnedBlock(params, records, keys, dtype, geometry, retraction, make_block, self._ranks, owner)


def _kind(span: Span, group: Group) -> type[Block]:
    first, constraint = span.params[0], group["constraint"]
    if geometry_of(first, group).costly:
        return HeadingBlock
    # The short cuts work in the weights' own type, and the paper's method measures every move exactly.
    if group["exact"] or span.dtype != first.dtype or not is_entrywise(constraint):
        return Block
    if _can_fuse(first, group) and is_worth_fusing(span):
        return FusedBlock
    return FreeBlock if constraint is None else BoxBlock


def _is_costly(param: Tensor, group: Group) -> bool:
    """Whether its step multiplies matrices, and so costs more than sending the result."""
    return has_cap(group["constraint"]) or geometry_of(param, group).costly


def _can_fuse(param: Tensor, group: Group) -> bool:
    if not group["fused"] or group["exact"] or param.dtype != working_dtype(param.dtype):
        return False
    return (
        steps_by_entries(param, group)
        and not has_tensor_bounds(group["constraint"])
        and can_compile(param.device)
    )


def _fingerprint(groups: Sequence[Group], state: State) -> list[object]:
    """What the blocks depend on. Frameworks replace parameters, move them, and swap state tensors."""
    marks: list[object] = [group["amsgrad"] for group in groups]
    for group in groups:
        marks += [id(group["constraint"]), group["fused"], group["geometry"], group.get("batch_dims")]
        for param in group["params"]:
            if param.is_complex():  # The blocks hold a view of its memory.
                marks.append(param.data_ptr())
            mean = state[param].get("exp_avg") if param in state else None
            marks.append((id(param), id(mean), param.shape, param.requires_grad, param.dtype, param.device))
    return marks


def _join(records: Sequence[dict[str, Any]], key: str, end_to_end: bool) -> Tensor:
    """One tensor in the block's shape, of which each record's entry becomes a view."""
    tensors = [record[key] for record in records]
    if len(tensors) == 1:
        return local(tensors[0])[None]
    joined = Span(tensors, tensors[0].dtype, end_to_end=end_to_end).buffer(
        torch.cat([t.flatten() for t in tensors])
    )
    for record, part in zip(records, joined.parts, strict=True):
        record[key] = part
    return joined.whole
