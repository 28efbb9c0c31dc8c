"""Reading the closure of a Lightning trainer that has no `LocalLMOCallback`. It imports no Lightning."""

import functools

from .._optimizer.loss.closures import READERS, ClosureFacts

_ADVICE = (
    "Under accumulate_grad_batches, Lightning hands over only the last microbatch's loss. Add "
    "torch_localmo.integrations.lightning.LocalLMOCallback() to the Trainer's callbacks."
)


def skips_backward(trainer: object) -> bool:
    """Whether Lightning only refreshes batch norms, as after weight averaging. It still calls `step`."""
    return getattr(getattr(trainer, "fit_loop", None), "_skip_backward", False)


def _read(closure: object) -> ClosureFacts | None:
    module = closure.args[0] if isinstance(closure, functools.partial) and closure.args else None
    if (trainer := getattr(module, "_trainer", None)) is None:
        return None
    accumulates = getattr(trainer, "accumulate_grad_batches", 1) > 1
    return ClosureFacts(skips_backward(trainer), _ADVICE if accumulates else None)


READERS.append(_read)
