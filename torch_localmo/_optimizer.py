"""The optimizer."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._arc import ModelArc
from ._checkpoint import decode_groups, decode_state, encode_groups
from ._clipping import GradientSample, clipping_factor
from ._distributed import Ranks
from ._estimate import FStarEstimator, RunningEstimate
from ._feasibility import project_groups
from ._intake import Reading, as_scalar, take_reading
from ._layout import Layout, prepare_state
from ._options import SHARED_OPTIONS, check_group, without_repeats
from ._search import Rule
from ._stats import StepStats
from ._step import Run, take_step
from .constraints.registry import ConstraintLike

_NO_LOSS = (
    "LocalLMO needs the loss: call optimizer.step(loss=loss), or step(closure), or record_loss(loss) for "
    "each microbatch after zero_grad(). With a GradScaler, call scaler.step(optimizer, loss=loss). "
    "Lightning and Hugging Face's Trainer have adapters in torch_localmo.integrations."
)


class LocalLMO(torch.optim.Optimizer):
    """Minimise the linearised loss over each group's set, within a ball of Polyak radius.

    With `d` Adam's first moment, `D` the root of its second and lengths `|v|² = <v, D v>`:

        n    = β1 d + (1 - β1) g + weight_decay D x
        z(γ) = Proj(x - min(γ, lr) D⁻¹ n)
        t    = radius_scale (1 - β1) (f - f*) |D⁻¹ n| / <d, D⁻¹ d>
        x   <- z(γ), with γ such that |z(γ) - x| is just under t

    Trainable parameters are projected on their set when their group is added, and stay inside it.

    Args:
        params: Parameters or groups, as for any optimizer. A group may have its own `constraint`,
            `lr`, `betas`, `eps` and `weight_decay`.
        lr: A cap on γ, in the unit of Adam's learning rate. It needs no tuning; schedulers act on it.
        betas: The decay rates of the two moments.
        eps: Added to `D`.
        weight_decay: Decoupled, as in AdamW, with γ as the learning rate.
        constraint: The set for groups that name none. None leaves them free.
        f_star: The optimal loss, if it is known. None estimates it.
        rule: "lmo" for the Local LMO step of radius `t`; "cut" to project on the cut of depth `t`.
        radius_scale: Multiplies `t`.
        estimator: Replaces the default `RunningEstimate()`.
        process_group: The ranks over which the loss is averaged; by default, all.
        average_loss: False for ranks that train separate models.
    """

    _estimator: FStarEstimator

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-2,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        constraint: ConstraintLike | None = None,
        f_star: float | None = None,
        rule: Rule = "lmo",
        radius_scale: float = 1.0,
        estimator: FStarEstimator | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        average_loss: bool = True,
        _exact: bool = False,
    ) -> None:
        if estimator is not None and not isinstance(estimator, FStarEstimator):
            raise TypeError(f"estimator must be an instance of FStarEstimator; got {estimator!r}.")
        if estimator is not None and f_star is not None:
            raise ValueError("Pass f_star or an estimator of it, not both.")
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "constraint": constraint,
            "f_star": f_star,
            "rule": rule,
            "radius_scale": radius_scale,
            "exact": _exact,
        }
        super().__init__(params, defaults)
        self._admit(self.param_groups)
        self._estimator = estimator or RunningEstimate()
        self._ranks = Ranks(process_group, average_loss)
        self._run = Run()
        self._losses: list[Tensor | float] = []
        self._unclipped_norms: list[Tensor | float] = []
        self._scaler_has_stepped = False
        self._stats: StepStats | Callable[[], StepStats] | None = None

    @classmethod
    def exact(
        cls,
        params: ParamsT,
        *,
        constraint: ConstraintLike | None = None,
        f_star: float | None = None,
        rule: Rule = "lmo",
        radius_scale: float = 1.0,
        estimator: FStarEstimator | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        average_loss: bool = True,
    ) -> "LocalLMO":
        """The paper's method, solved to rounding error: Euclidean, with no momentum and no cap.

        The radius is `radius_scale (f - f*) / |g|`. With `rule="cut"`, a scale above 1 cuts deeper.
        """
        return cls(
            params,
            lr=math.inf,
            betas=(0.0, 0.0),
            constraint=constraint,
            f_star=f_star,
            rule=rule,
            radius_scale=radius_scale,
            estimator=estimator,
            process_group=process_group,
            average_loss=average_loss,
            _exact=True,
        )

    @property
    def stats(self) -> StepStats | None:
        """The record of the last step, or None before the first."""
        if callable(self._stats):
            self._stats = self._stats()
        return self._stats

    def record_loss(self, loss: Tensor | float) -> None:
        """Add a microbatch's loss to the next step's. Pass what you call `backward` on, unscaled."""
        if self._scaler_has_stepped:
            self._forget_records()
        self._losses.append(as_scalar(loss, "loss"))

    def record_grad_norm(self, norm: Tensor | float) -> None:
        """Tell the next step the gradient's norm before clipping, which `clip_grad_norm_` returns.

        Plain clipping is noticed without this. It is needed when the gradient is also rescaled.
        """
        self._unclipped_norms = [as_scalar(norm, "norm")]

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def step(self, closure: Callable[[], Any] | None = None, *, loss: Tensor | float | None = None) -> Any:
        """Take one step, and return the closure's result if there is a closure, or else `loss`.

        The loss is the first there is of `loss`, the recorded losses and the closure's result.
        """
        if closure is not None and not callable(closure):
            raise TypeError(
                "The first argument of step is a closure. Pass the loss by name: step(loss=loss)."
            )
        result = loss
        if closure is not None:
            with torch.enable_grad():
                result = closure()
        with torch.no_grad():
            reading = self._read(loss, result)
            if reading.loss is None:
                # A closure that returns nothing and leaves no gradient has skipped its batch.
                if closure is None or reading.grad_norm != 0:
                    raise RuntimeError(_NO_LOSS)
            elif reading.finite:
                self._take_step(reading, reading.loss)
            else:
                self._skip_step(reading, reading.loss)
        return result

    def _take_step(self, reading: Reading, loss: float) -> None:
        layout = self._current_layout()
        blocks = layout.begin_step(self.param_groups, self.state)
        ranks = self._ranks if layout.sharded else Ranks(together=False)
        arc = ModelArc(blocks, ranks, self._params()[0].device, layout.only_boxes)
        self._run.step += 1
        self._track_clipping(reading)
        options = self.param_groups[0]
        self._stats = take_step(arc, options, self._run, self._estimator, loss, reading.grad_norm)

    def _track_clipping(self, reading: Reading) -> None:
        run, beta1 = self._run, float(self.param_groups[0]["betas"][0])
        if reading.unclipped_norm:
            factor = min(1.0, reading.grad_norm / reading.unclipped_norm)
        else:
            factor, run.loss_scale = clipping_factor(reading.sample_products, run.loss_scale)
        run.clipping += (factor - run.clipping) * (1 - beta1) / (1 - beta1**run.step)

    def _skip_step(self, reading: Reading, loss: float) -> None:
        culprit = "gradient" if math.isfinite(loss) else "loss"
        warnings.warn(f"LocalLMO skipped a step: the {culprit} is not finite.", RuntimeWarning, stacklevel=2)
        f_star = math.nan if self.stats is None else self.stats.f_star
        self._stats = StepStats(
            step=self._run.step, loss=loss, f_star=f_star, grad_norm=reading.grad_norm, skipped=True
        )

    def _read(self, loss: object, closure_result: object) -> Reading:
        if loss is not None:
            losses = [as_scalar(loss, "loss")]
        elif self._losses or closure_result is None:
            losses = self._losses
        else:
            losses = [as_scalar(closure_result, "The closure's result")]
        norms = self._unclipped_norms
        self._forget_records()
        return take_reading(self._params(), losses, norms, self._sample, self._ranks)

    def _forget_records(self) -> None:
        self._losses, self._unclipped_norms, self._scaler_has_stepped = [], [], False

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and the losses recorded with them."""
        self._forget_records()
        super().zero_grad(set_to_none)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # GradScaler asks this before each step, even one that it then skips. It is the only sign
        # we get that gradients are scaled, and that what was recorded so far has been used up.
        self._scaler_has_stepped = True
        self._run.loss_scale = self._run.loss_scale or 0.0
        return False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, and project its parameters on its set."""
        if isinstance(param_group, dict) and "params" in param_group:
            param_group = {**param_group, "params": without_repeats(param_group["params"])}
        # The constructor admits its groups all at once, so that a bad one changes no weight.
        constructing = "_run" not in vars(self)
        if not constructing:
            shared = {name: self.param_groups[0][name] for name in SHARED_OPTIONS}
            param_group = {**shared, **param_group}
        super().add_param_group(param_group)
        if not constructing:
            try:
                self._admit(self.param_groups[-1:])
            except Exception:
                self.param_groups.pop()
                raise

    def _admit(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            check_group(group, self.param_groups[0])
        project_groups(groups)
        # Distributed checkpoints can only fill state that exists.
        for group in groups:
            for param in group["params"]:
                if param.requires_grad:
                    prepare_state(param, self.state[param], group)
        self._drop_caches()

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _drop_caches(self) -> None:
        self._layout: Layout | None = None
        self._sample = GradientSample(self._params())

    def _current_layout(self) -> Layout:
        if self._layout is None or not self._layout.fits(self.param_groups, self.state):
            for group in self.param_groups:
                check_group(group, self.param_groups[0])
            self._drop_caches()
            self._layout = Layout(self.param_groups, self.state)
        return self._layout

    def state_dict(self) -> dict[str, Any]:
        """The state as plain data, which `torch.load(weights_only=True)` reads."""
        # Accelerate swaps the parameters for sharded ones, and leaves the old ones' state behind.
        for param in self.state.keys() - set(self._params()):
            del self.state[param]
        packed = super().state_dict()
        estimator = {"class": type(self._estimator).__name__, "state": self._estimator.state_dict()}
        run = {**dataclasses.asdict(self._run), "estimator": estimator}
        return {**packed, "param_groups": encode_groups(packed["param_groups"], run)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a saved state, with its options and sets. A state that is refused changes nothing."""
        groups, run = decode_groups(state_dict["param_groups"], self.param_groups)
        state = decode_state(state_dict, self.param_groups)
        estimator = run.pop("estimator")
        if estimator["class"] != type(self._estimator).__name__:
            raise ValueError(f"The state was saved with estimator={estimator['class']}(...). Pass the same.")
        super().load_state_dict({"state": {}, "param_groups": groups})
        self.state.update(state)
        self._estimator.load_state_dict(estimator["state"])
        self._run = Run(**run)
        self._layout = None

    def __getstate__(self) -> dict[str, Any]:
        own = ("_estimator", "_ranks", "_run", "_losses", "_unclipped_norms", "_scaler_has_stepped")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}, "_stats": self.stats}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_run" in state:
            self._drop_caches()
