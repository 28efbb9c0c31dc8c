"""Telling the user where a set that they named will not hold as they meant it."""

from collections.abc import Sequence

from .._warnings import warn
from ..constraints import Constraint
from .names import Named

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
    stacks = [one for one, p in params if p.requires_grad and p.ndim > 2 and not one.in_convolution]
    if stacks and _reads_kernels(constraint):
        warn(
            f"{start} reads {_listed(stacks)} as a convolution's kernel, though its layer is none. "
            "If its first dimension indexes separate matrices, as for experts, give it a ball with "
            "batch_dims=1, or each is held far below the radius. If it is a kernel, write its group by hand."
        )


def why_computed(computed: Sequence[Named]) -> str:
    return (
        "A parametrization, such as weight_norm, or pruning computes that weight from other parameters. "
        f"Remove that, or leave the weight free by putting {computed[0].name!r}: None first."
    )


def _reads_kernels(constraint: Constraint) -> bool:
    parts = getattr(constraint, "sets", ())
    return getattr(constraint, "batch_dims", None) == 0 or any(map(_reads_kernels, parts))


def _listed(tensors: Sequence[Named]) -> str:
    names = ", ".join(one.name for one in tensors[:_LISTED])
    return names if len(tensors) <= _LISTED else f"{names} and {len(tensors) - _LISTED} more"
