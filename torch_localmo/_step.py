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
# The first estimates rest on few losses, so at step k they may ask for at most k^1.5 probes.
_WARMUP_POWER = 1.5
# A schedule on `lr` anneals the steps itself, so under one the estimated gap may be this much wider.
_SCHEDULED_WIDENING = 2.0


@dataclass
class Run:
    """What one step hands to the next, besides the moments and the estimate."""

    step: int = 0
    stretch: float = 1.0  # γ |n| / reach of late, where the next search starts
    clipping: float = 1.0  # The clipping factor, averaged with β1
    squared_slope: float = 0.0  # |n|², averaged like the momentum
    granted: float = 1.0  # The share of the radius that `lr` allowed, averaged with β1
    first_lr: float = 0.0  # A later `lr` that differs shows a schedule


def consult(
    estimator: FStarEstimator, options: Group, run: Run, loss: float
) -> tuple[tuple[float, float] | None, float]:
    """The estimate `(f_star, gap)`, and the number of steps over which the momentum averages."""
    if options["f_star"] is not None:
        return None, 1.0
    estimate = estimator.update(loss, min(1.0, 1 / run.stretch) if options["rule"] == "lmo" else 1.0)
    if run.step == 0:
        run.first_lr = float(options["lr"])
    if estimate is not None and float(options["lr"]) != run.first_lr:
        estimate = estimate[0], _SCHEDULED_WIDENING * estimate[1]
    # A long average pays by allowing long steps. Where `lr` forbids them, it would only lag.
    return estimate, estimator.window() * run.granted


def take_step(
    arc: ModelArc,
    options: Group,
    run: Run,
    estimate: tuple[float, float] | None,
    loss: float,
    grad_norm: float,
) -> Callable[[], StepStats]:
    """Move the weights along `arc`. Returns the step's record, unread, as reading waits for the device."""
    # The Polyak radius. With β1 = 0 it is gap / |g|; momentum spreads that step over 1 / (1 - β1).
    share = 1 - arc.momentum
    length_per_gap = share * run.clipping * _inverse_slope(arc, run)
    f_star, gap = _admit(estimate, arc, options, run.step, length_per_gap, loss)
    polyak = gap * length_per_gap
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
        run.granted += (min(1.0, arc.cap * arc.slope / (radius * run.stretch)) - run.granted) * share
    arc.settle()

    def record(step: int = run.step) -> StepStats:
        move = arc.outcome()
        rho = move.decrease / polyak / arc.slope if gamma > 0 else 0.0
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


def _inverse_slope(arc: ModelArc, run: Run) -> float:
    """`1 / |n|`, steadied against noise. A batch with a small gradient must not lengthen the step."""
    run.squared_slope = (1 - arc.mean_weight) * run.squared_slope + arc.mean_weight * arc.slope**2
    if run.squared_slope == 0:
        return 0.0
    return min(arc.slope, math.sqrt(run.squared_slope)) / run.squared_slope


def _admit(
    estimate: tuple[float, float] | None,
    arc: ModelArc,
    options: Group,
    step: int,
    length_per_gap: float,
    loss: float,
) -> tuple[float, float]:
    """`f*` and the distance to it: as given, or as estimated and held back in the first steps."""
    if options["f_star"] is not None:
        return options["f_star"], max(0.0, loss - options["f_star"])
    if options["exact"]:
        if estimate is not None:
            return estimate[0], max(0.0, estimate[1])
        length = _PROBE_LENGTH * (arc.size() or 1.0)
    else:
        length = _PROBE_STEP_SIZE * arc.slope
    probe = length / length_per_gap if length_per_gap > 0 else 0.0
    if estimate is None:
        return loss - probe, probe
    f_star, gap = estimate[0], max(0.0, estimate[1])
    allowed = probe * step**_WARMUP_POWER
    return (f_star, gap) if gap <= allowed else (max(f_star, loss - allowed), allowed)
