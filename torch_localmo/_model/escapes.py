"""Telling the user where a set that they named will not hold as they meant it."""

from collections.abc import Sequence

from torch import nn
from torch.nn.parameter import is_lazy

from .._warnings import warn
from ..constraints import Constraint
from .names import LAYERS, Named

_LISTED = 3


def warn_of_escapes(pattern: str, constraint: Constraint, chosen: Sequence[Named]) -> None:
    """`chosen` are the tensors for which this is the first pattern that matches."""
    start = f"The pattern {pattern!r}"
    if not chosen:
        warn(f"{start} has no effect: earlier patterns take all that it matches. Put it before them.")
    if computed := [one for one in chosen if one.param is None]:
        warn(f"{start} is not applied to {_listed(computed)}. {why_computed(computed)}")
    params = [(one, one.param) for one in chosen if one.param is not None]
    frozen = [one for one, param in params if not param.requires_grad]
    if adapted := [one for one in frozen if one.is_adapted]:
        warn(
            f"{start} is not applied to {_listed(adapted)}, which PEFT has frozen and adds an adapter to. "
            "Sets on LoRA's factors, such as '*.lora_A.*' and '*.lora_B.*', bound the adapter, and not the "
            "merged weight."
        )
    elif frozen and len(frozen) == len(params):
        warn(
            f"{start} matches only frozen tensors ({_listed(frozen)}), so its set is not applied until they "
            "are trained. On a model with LoRA, a set on the factors does not bound the merged weight."
        )
    stacks = [
        one
        for one, p in params
        if p.requires_grad and not is_lazy(p) and p.ndim > 2 and not one.in_convolution
    ]
    if stacks and _reads_kernels(constraint):
        warn(
            f"{start} reads {_listed(stacks)} as a convolution's kernel, though its layer is none. "
            "If its first dimension indexes separate matrices, as for experts, give it a ball with "
            "batch_dims=1, or each is held far below the radius. If it is a kernel, write its group by hand."
        )


def warn_of_unknown_layers(pattern: str, unmatched: Sequence[Named]) -> None:
    """Name every matrix that `"@layers"` might have been meant for, and that no pattern matches."""
    kind, _, names = pattern.partition(":")
    if kind != LAYERS:
        return
    tables = {id(one.param) for one in unmatched if isinstance(one.layer, nn.Embedding | nn.EmbeddingBag)}
    if free := [one for one in unmatched if one.matches(names or "*") and _is_matrix(one, tables)]:
        listed = ", ".join(f"{one.name} (in {type(one.layer).__name__})" for one in free)
        warn(
            f"The pattern {pattern!r} does not know the layers of these matrices, and leaves them free: "
            f"{listed}. Give each a pattern of its own, such as {free[0].name!r}, with a set or with None."
        )


def _is_matrix(one: Named, tables: set[int]) -> bool:
    param = one.param
    if param is None or id(param) in tables or one.is_source or isinstance(one.layer, nn.LayerNorm):
        return False
    if is_lazy(param):
        return "weight" in one.name.rpartition(".")[2] and "Norm" not in type(one.layer).__name__
    # A class token or a layer scale has the dimensions of a matrix, but only one that is longer than 1.
    is_weight = param.ndim > 1 and one.name.endswith("weight")
    return is_weight or sum(size > 1 for size in param.shape) > 1


def why_computed(computed: Sequence[Named]) -> str:
    return (
        "A parametrization, such as weight_norm, or pruning computes that weight from other parameters. "
        f"Remove that, or leave the weight free by putting {computed[0].name!r}: None first."
    )


def _reads_kernels(constraint: Constraint) -> bool:
    parts = getattr(constraint, "sets", ())
    return constraint.batch_dims == 0 or any(map(_reads_kernels, parts))


def _listed(tensors: Sequence[Named]) -> str:
    names = ", ".join(one.name for one in tensors[:_LISTED])
    return names if len(tensors) <= _LISTED else f"{names} and {len(tensors) - _LISTED} more"
