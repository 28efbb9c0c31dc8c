"""What must hold of a model for one traced pass to be its whole function."""

import copy
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module
from torch.nn.utils import parametrize

from .refusal import Refusal

_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel, torch.jit.ScriptModule)


def objection_to(module: nn.Module) -> str | None:
    """Why the forward pass may not even be tried with this module in it."""
    if isinstance(module, _WRAPPERS):
        return "a wrapper hides its forward pass. Pass the model inside, as it was written in Python."
    hooks = module._forward_hooks or module._forward_pre_hooks
    if hooks or torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
        return (
            "a forward hook may change what it computes. Remove the hook; for spectral_norm or "
            "weight_norm, use the one in torch.nn.utils.parametrizations."
        )
    if parametrize.is_parametrized(module) and any(
        part.training for part in module.get_submodule("parametrizations").modules()
    ):
        return "in training mode its weight may change at each call. Call model.eval() first."
    if isinstance(module, nn.modules.batchnorm._BatchNorm) and module.training:
        return "in training mode it divides by the batch's own spread. Call model.eval() first."
    return None


@contextmanager
def same_at_each_call(model: nn.Module) -> Iterator[None]:
    """Refuse a model that draws random numbers or changes its own state inside, and put that state back."""
    # A module keeps its parameters, buffers and children in dicts among its attributes.
    holders: list[tuple[str, Any]] = [
        (path, vars(module)) for path, module in model.named_modules(prefix="model")
    ]
    holders += [
        (path if name.startswith("_") else f"{path}.{name}", value)
        for path, attributes in holders
        for name, value in attributes.items()
        if isinstance(value, dict | list)
    ]
    saved = [(path, holder, copy.copy(holder)) for path, holder in holders]
    tensors = {
        value: (f"{path}.{key}", value.detach().clone())
        for path, holder in holders
        for key, value in _items(holder).items()
        if isinstance(value, Tensor) and value.layout == torch.strided
    }
    generators, changed = _random_state(), []
    try:
        yield
    finally:
        for path, holder, before in saved:
            old, new = _items(before), _items(holder)
            if keys := [key for key in {**old, **new} if old.get(key, old) is not new.get(key, new)]:
                changed.append(f"{path}.{keys[0]}")
                holder.clear()
                holder.update(before) if isinstance(holder, dict) else holder.extend(before)
        for tensor, (path, before) in tensors.items():
            if tensor.shape != before.shape or not ((tensor == before) | before.isnan()).all():
                changed.append(path)
                tensor.data = before
    if changed:
        raise Refusal(f"its forward pass changes {changed[0]}, so the next call may compute something else.")
    if _random_state() != generators:
        raise Refusal("its forward pass draws random numbers. Call model.eval() first, or remove the noise.")


def _items(holder: dict[Any, Any] | list[Any]) -> dict[Any, Any]:
    return holder if isinstance(holder, dict) else dict(enumerate(holder))


def _random_state() -> object:
    states = [torch.get_rng_state(), *(torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [])]
    numpy_state: Any = np.random.get_state()
    return [state.tolist() for state in states], random.getstate(), numpy_state[1].tolist(), numpy_state[2:]
