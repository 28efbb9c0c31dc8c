"""One step of the method: the Polyak radius, and the point of the arc at that radius."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ._arc import ModelArc
from ._estimate import FStarEstimator
from ._layout import Group
from ._search import Search
from ._stats import StepStats

# The step taken while the estimator has no evidence: γ in Adam's metric, and t / |x| under `exact`.
_PROBE_STEP_SIZE = 1e-4
_PROBE_LENGTH = 1e-3


@dataclass
class Run:
    """What one step hands to the next, besides the moments and the estimate."""

    step: int = 0
    stretch: float = 1.0  # γ |n| / reach at the last step, where the next search starts
    clipping: float = 1.0  # The clipping factor, averaged like the momentum
    loss_scale: float | None = None  # See `clipping_factor`


def take_step(
    arc: ModelArc, options: Group, run: Run, estimator: FStarEstimator, loss: float, grad_norm: float
) -> Callable[[], StepStats]:
    """Move the weights along `arc`. Returns the step's record, unread, as reading waits for the device."""
    # The Polyak radius: gap / |g| for the exact method.
    f_star, gap = _gap(arc, options, run, estimator, loss)
    polyak = gap * run.clipping * arc.slope / arc.decrease_rate if arc.decrease_rate > 0 else 0.0
    radius = options["radius_scale"] * polyak

    # The point of the arc at that radius.
    search = Search(arc, options["rule"], radius, arc.slope, arc.cap)
    if not 0 < radius < math.inf or arc.cap == 0:
        gamma = 0.0
    elif options["exact"]:
        gamma = search.exact(arc.size(), arc.eps)
    else:
        # One try keeps a step on boxes to three round trips to the device.
        gamma, run.stretch = search.inexact(run.stretch, tries=1 if arc.only_boxes else 3)
    arc.settle()

    def record(step: int = run.step) -> StepStats:
        move = arc.measure()
        rho = move.decrease / (polyak * arc.slope) if gamma > 0 else 0.0
        return StepStats(
            step=step,
            loss=loss,
            f_star=f_star,
            grad_norm=grad_norm,
            gap=gap,
            radius=radius,
            step_norm=move.length,
            step_size=gamma,
            capped=radius > 0 and gamma >= arc.lowest_cap,
            rho=rho,
            overshoot=(1 - rho) * gap,
            projections=arc.projections,
        )

    return record


def _gap(
    arc: ModelArc, options: Group, run: Run, estimator: FStarEstimator, loss: float
) -> tuple[float, float]:
    """`f*` and the distance to it."""
    if options["f_star"] is not None:
        return options["f_star"], max(0.0, loss - options["f_star"])
    if (estimate := estimator.update(loss)) is not None:
        return estimate[0], max(0.0, estimate[1])
    if options["exact"]:
        gap = _PROBE_LENGTH * (arc.size() or 1.0) * arc.slope / run.clipping
    else:
        gap = _PROBE_STEP_SIZE * arc.decrease_rate / run.clipping
    return loss - gap, gap
