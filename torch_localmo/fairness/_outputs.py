"""Reading a model's outputs as logits, and noticing when they are something else.

A probability, or a regression's positive output, is always above zero. Read as a logit it selects every row,
so every gap seems to be 0. The autograd graph can prove that mistake, which is then an error. The values
alone cannot, since a real model may give all rows one class, so they earn a warning.
"""

import re

import numpy as np
import torch
from torch import Tensor

from ._rows import Floats, Integers

# The names of autograd's nodes: those that make a probability, and those that leave it one.
_SQUASHING = re.compile(r"(Sigmoid|Hardsigmoid|Softmax|LogSigmoid|LogSoftmax|SpecialNdtr)Backward")
_REARRANGING = re.compile(
    r"(View|UnsafeView|Reshape\w*|Squeeze|Unsqueeze|Select|Slice|Index|Unbind|Split\w*|T|Transpose|Permute"
    r"|Expand|Clone|Alias|ToCopy|Mean)Backward"
)
# A decision that is this much rarer than the rarer label, or than one row in ten, is nearly absent.
_NEARLY_NEVER = 0.1
PASS_LOGITS = (
    "A decision is positive if its logit is above zero. Pass the logits from before any sigmoid or softmax, "
    "or a regression's output minus the threshold at which you decide."
)


def as_logits(output: Tensor, rows: int) -> Tensor:
    """One number for each row, above zero where the decision is positive."""
    if not isinstance(output, Tensor):
        raise TypeError(f"The logits must be a tensor; got {type(output).__name__}.")
    if output.shape not in ((rows,), (rows, 1), (rows, 2)):
        raise ValueError(
            f"The logits of {rows} rows must have shape ({rows},), ({rows}, 1) or, for two classes, "
            f"({rows}, 2); got {tuple(output.shape)}."
        )
    output = output.to(torch.promote_types(output.dtype, torch.float32))
    return output[:, 1] - output[:, 0] if output.shape == (rows, 2) else output.reshape(rows)


def refuse_probabilities(output: Tensor) -> None:
    """Two columns pass, since the larger of two probabilities is the right decision too."""
    node = None if output.shape[1:] == (2,) else output.grad_fn
    while node is not None and _REARRANGING.match(node.name()):
        node = node.next_functions[0][0]
    if node is not None and (found := _SQUASHING.match(node.name())):
        raise ValueError(f"The outputs come from a {found[1]}, so they are not logits. {PASS_LOGITS}")


def says_nothing(logits: Floats) -> bool:
    """Whether these decisions are all alike, or would be but for probabilities that were rounded to 0."""
    return _may_be_probabilities(logits) or bool((logits > 0).all() or (logits <= 0).all())


def one_class(logits: Floats, labels: Integers | None, noun: str = "row") -> str | None:
    """A phrase such as "one class, 1, for every row", if the decisions are all alike or nearly so."""
    selected = float(np.mean(logits > 0))
    positives = _NEARLY_NEVER if labels is None else float(labels.mean())
    if says_nothing(logits) and selected not in (0, 1):
        return f"one class, 1, for every {noun} whose output is not exactly 0"
    if selected in (0, 1):
        return f"one class, {selected:.0f}, for every {noun}"
    if min(selected, 1 - selected) < _NEARLY_NEVER * min(positives, 1 - positives):
        return f"one class, {selected:.0f}, for nearly every {noun}"
    return None


def suspicion(logits: Floats) -> str:
    """What to add to a message about one class, with a space before it."""
    if _may_be_probabilities(logits):
        return f" All outputs lie between 0 and 1, as probabilities do. {PASS_LOGITS}"
    return f" {PASS_LOGITS}" if np.mean(logits > 0) > 0.5 else ""


def _may_be_probabilities(values: Floats) -> bool:
    """Hard decisions of 0 and 1 are read rightly, so they do not count."""
    return bool(((values >= 0) & (values <= 1)).all() and ((values > 0) & (values < 1)).any())
