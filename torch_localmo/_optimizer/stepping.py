"""One call of `step`, from the reading of the loss to the record of the move."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._method.minibatch import track_clipping
from .._method.run import Run, Taken
from .._method.stats import StepStats
from .._method.step import Options
from .._warnings import warn
from .blocks import BlockArc, Layout
from .loss.fallback import doubts_loss, fall_back, may_move
from .loss.intake import Intake, Reading
from .rates import DEFAULT_CAP, at_fixed_rates, use_default
from .state import Group, State

# The record waits for the device, so it is made only if somebody asks.
LazyStats: TypeAlias = Callable[[], StepStats]


def polyak_step(
    groups: Sequence[Group], state: State, layout: Layout, run: Run, intake: Intake, reading: Reading
) -> LazyStats:
    """Step by the radius that the loss gives. If the loss fails a test, the later steps are fixed."""
    assert reading.loss is not None
    if run.fallback == "missing":
        run.fallback = None
        use_default(groups, DEFAULT_CAP)
    first, doubts = groups[0], doubts_loss(groups, run)
    options, loss, sign = Options(*(first[name] for name in Options._fields)), reading.loss, 1.0
    if first["maximize"]:
        f_star = None if options.f_star is None else -options.f_star
        options, loss, sign = options._replace(f_star=f_star), -loss, -1.0
    forecast = run.forecast(loss, options, float(first["lr"]))
    track_clipping(run.averages, reading.clipping, float(first["betas"][0]))
    moving, step = False, run.averages.step
    if doubts and not may_move(groups):
        descent = None if reading.descent is None else sign * reading.descent / reading.clipping
        moving = run.moving_test.is_moving(step, loss, descent)
        if run.moving_test.wants(step):
            intake.mark([param for group in groups for param in group["params"]], step)

    arc = layout.begin_step(groups, state, forecast.window, reading.device)
    taken = run.tested_step(arc, forecast, options) if doubts else run.step(arc, forecast, options)
    stats = _end(arc, taken._replace(loss=-loss, f_star=-taken.f_star) if sign < 0 else taken, reading)
    if moving or run.flat_test.is_flat():
        fall_back(groups, run, "moving" if moving else "flat")
    return stats


def fixed_step(
    groups: Sequence[Group], state: State, layout: Layout, run: Run, reading: Reading
) -> LazyStats:
    """Step at each group's rate, with the momentum that β1 gives."""
    arc = layout.begin_step(at_fixed_rates(groups), state, 1.0, reading.device)
    return _end(arc, run.fixed_step(arc, math.nan if reading.loss is None else reading.loss), reading)


def skipped_step(run: Run, reading: Reading, last: StepStats | None) -> StepStats:
    loss = math.nan if reading.loss is None else reading.loss
    culprit = "gradient" if reading.loss is None or math.isfinite(loss) else "loss"
    warn(f"LocalLMO skipped a step: the {culprit} is not finite.", RuntimeWarning)
    f_star, polyak = (math.nan, reading.loss is not None) if last is None else (last.f_star, last.polyak)
    return StepStats(
        step=run.steps, loss=loss, f_star=f_star, grad_norm=reading.grad_norm, skipped=True, polyak=polyak
    )


def _end(arc: BlockArc, taken: Taken, reading: Reading) -> LazyStats:
    arc.end()
    return functools.cache(lambda: taken.stats(arc.outcome(), arc.projections, reading.grad_norm))
