"""A bound on the rates of a classifier's decisions, for an ordinary training loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._budget.host import is_under_opacus, stepping_optimizer, sum_over_ranks
from .._budget.ledger import find_ledger
from .._budget.newton import BoundNotMetError
from .._budget.weights import Weights
from .._warnings import warn
from ..constraints.arguments import as_number
from ._certificate import Certificate, certify
from ._enforcement import approach_bound, meet_bound
from ._few_rows import approach_smoothly
from ._network import Network, evaluating
from ._new_rows import allowing_for_chance, fitted_leverage, pulls
from ._outputs import PASS_LOGITS, as_logits, one_class, refuse_probabilities, says_nothing, suspicion
from ._prices import update_prices
from ._rates import Rates
from ._rows import Column, Floats, Mask, as_amounts, as_labels, as_sampling_weights, count_rows
from ._sampling import Draws, emphasis, importance
from ._state import State, Store

# Changing more than this share of the decisions in `enforce` earns a warning.
_MANY = 0.1
# A real model's first logits may all be positive. After this many steps in a row, that earns a warning.
_STEPS_OF_ONE_SIGN = 100
_NO_DECISION = "Some logits are NaN, so the model makes no decision there. Check the inputs."
_NOT_PRIVATE = (
    "RateConstraint voids the privacy guarantee of Opacus: its multipliers and enforce read exact counts of "
    "the training rows, with no noise added. The weights and the optimizer's state are not private."
)


class RateConstraint:
    """Keeps the groups' rates of positive decisions within a bound. A decision is positive if its logit is.

    Add `penalty` to each batch's loss, call `enforce` after training, and `certify` on other rows. The
    constraint's state lives in the optimizer, and is saved and loaded with the optimizer's `state_dict`.

    Args:
        optimizer: A `LocalLMO` or any other optimizer. The multipliers move after each of its steps.
        criterion: "demographic_parity", "equal_opportunity", "equalized_odds" or "disparate_impact", which
            compare groups. Or "min_recall" or "max_false_positive_rate", which bound each group's own rate.
        bound: The largest difference between two groups' rates; for "disparate_impact", the smallest
            ratio; for the last two criteria, the least recall or the largest false positive rate.
        groups: The group of each training row, or a column for each attribute to form their
            intersections. Under DDP, every rank passes all rows. The last two criteria also take None.
        labels: 0 or 1 for each training row. Only demographic parity and disparate impact can do without
            them, unless a sampler draws by label.

    Example:
        >>> import torch
        >>> from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
        >>> _ = torch.manual_seed(0)
        >>> x, model = torch.randn(400, 2), torch.nn.Linear(2, 1)
        >>> groups, labels = x[:, 0] > 0, (x[:, 0] + 2 * x[:, 1] > 0).float()
        >>> optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        >>> fairness = RateConstraint(optimizer, "demographic_parity", 0.1, groups)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     logits = model(x).squeeze(1)
        ...     (cross_entropy(logits, labels) + fairness.penalty(logits, groups)).backward()
        ...     optimizer.step()
        >>> fairness.enforce(model, x) <= 0.1
        True
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        criterion: str,
        bound: float,
        groups: Column | None = None,
        labels: Column | None = None,
    ) -> None:
        self._optimizer = stepping_optimizer(optimizer)
        self._rates = Rates(criterion, bound, groups, labels)
        # Since the last step, by stratum: the rows drawn, their mass, and the mass of those selected.
        self._counts = np.zeros((3, len(self._rates.stratum_sizes)))
        self._steps_of_one_sign, self._saw_negative = 0, False
        self._store = Store(self._optimizer, self._rates)
        self._optimizer.register_step_post_hook(self._after_step)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def penalty(
        self,
        logits: Tensor,
        groups: Column | None = None,
        labels: Column | None = None,
        *,
        sampling_weights: Column | None = None,
    ) -> Tensor:
        """The term to add to a batch's mean loss. Its value is zero, so the loss still reads as before.

        Its gradient is that of the Lagrangian, with a sigmoid in place of each hard decision. A sampler
        that draws by group is allowed for, and so is one that draws by label if you pass the labels.

        Args:
            sampling_weights: For a sampler that draws by anything else: these rows' weights in it, as
                `WeightedRandomSampler` takes them.

        Example:
            >>> import torch
            >>> optimizer = torch.optim.Adam(torch.nn.Linear(2, 1).parameters())
            >>> fairness = RateConstraint(optimizer, "demographic_parity", 0.1, ["a", "a", "b"])
            >>> fairness.penalty(torch.tensor([2.0, -1.0]), ["a", "b"])
            tensor(0.)
        """
        strata = self._rates.strata_of(groups, labels)
        rows = len(strata)
        output, logits = logits, as_logits(logits, rows)
        refuse_probabilities(output)
        mass = np.ones(rows) if sampling_weights is None else 1 / as_sampling_weights(sampling_weights, rows)
        if logits.requires_grad and torch.is_grad_enabled():
            values = logits.detach().cpu().numpy()
            self._saw_negative |= bool((values < 0).any())
            finite = np.isfinite(values)
            for count, amounts in zip(self._counts, (1.0, mass, mass * (values > 0)), strict=True):
                count += np.bincount(strata, finite * amounts, len(count))
        prices, draws = self._store.read()
        by_stratum = np.append(prices.charged, 0.0)[self._rates.cell_of] * importance(draws, self._rates)
        term = (
            torch.from_numpy(by_stratum[strata] * mass / max(1, rows)).to(logits) * logits.sigmoid()
        ).sum()
        return term - term.detach()

    def gap(self, logits: Tensor) -> float:
        """What `bound` bounds, from the logits of all training rows. NaN for a ratio of zero rates.

        Example:
            >>> import torch
            >>> optimizer = torch.optim.Adam(torch.nn.Linear(2, 1).parameters())
            >>> fairness = RateConstraint(optimizer, "demographic_parity", 0.1, ["a", "a", "b"])
            >>> fairness.gap(torch.tensor([2.0, -1.0, 3.0]))
            0.5
        """
        values = as_logits(logits, len(self._rates.cells)).detach().cpu().double().numpy()
        refuse_probabilities(logits)
        if np.isnan(values).any():
            raise ValueError(_NO_DECISION)
        # A rare label's model starts by selecting nobody, so only `enforce` and `certify` warn of that.
        if says_nothing(values) and (hint := suspicion(values)):
            warn(f"These outputs give {one_class(values, None)}, so the gap says little.{hint}")
        return self._rates.gap(self._rates.measure(values > 0))

    def enforce(
        self,
        model: Callable[[Any], Tensor],
        inputs: Column,
        *,
        held_out: Column | None = None,
        leverage: Column | None = None,
        loss_weights: Column | None = None,
        batch_size: int = 4096,
    ) -> float:
        """Move the trained weights, within their sets, until the training rows meet the bound.

        Returns the gap. Under DDP it exchanges nothing: call it on the rank that saves, or on all.
        It calls `optimizer.eval()` first, so that it acts on the average of an optimizer that keeps one.

        Args:
            model: Maps a batch of `inputs` to logits. A module runs in evaluation mode.
            inputs: All training rows, in the order of `groups`: a tensor, an array or a DataFrame of numbers.
            held_out: True for each of those rows that you kept out of every batch: a random tenth will do.
                They show how much the model has memorised, and `enforce` then also aims for a gap on new
                rows that is `bound` on average.
            leverage: In place of `held_out`, for a table too small to spare rows. For each row, how far its
                logit would move if it were left out of training, over the derivative of its loss.
            loss_weights: Each row's weight, if your loss has weights. The accuracy that `enforce` keeps is
                then weighted too. The rates still count each row once.
            batch_size: The most rows in one call of `model`.

        Raises:
            BoundNotMetError: With the weights as they were.

        Example:
            >>> import torch
            >>> _ = torch.manual_seed(0)
            >>> x, model = torch.randn(400, 4), torch.nn.Linear(4, 1)
            >>> optimizer = torch.optim.Adam(model.parameters())
            >>> fairness = RateConstraint(optimizer, "demographic_parity", 0.3, x[:, 0] > 0)
            >>> fairness.enforce(model, x) <= 0.3
            True
        """
        rates = self._rates
        _check_rows(inputs, rows := len(rates.cells), f"all {rows:,} training rows, in the order of groups")
        unseen = None if held_out is None else as_labels(held_out, rows, "held_out flags") == 1
        if unseen is not None and (unseen.all() or not unseen.any()):
            raise ValueError("held_out must be true for some training rows and false for the others.")
        if held_out is not None and leverage is not None:
            raise ValueError("held_out and leverage are two ways to the same end. Pass one of them.")
        leverages = None if leverage is None else as_amounts(leverage, rows, "leverages")
        stress = emphasis(self._store.read().draws, rates)
        if loss_weights is not None:
            given = as_amounts(loss_weights, rows, "loss weights")
            stress = np.asarray(stress * given / (given.mean() or 1.0))
        if is_under_opacus(self._optimizer):
            warn(_NOT_PRIVATE)
        weights = Weights(self._optimizer)
        with evaluating(model), weights.finishing():
            network = Network(model, inputs, weights, batch_size)
            before = network.logits()
            if not np.isfinite(before).all():
                raise BoundNotMetError("The model's logits are not finite, so it meets no bound.")
            if says_nothing(before):
                network.refuse_probabilities()
            aimed = self._aim_at_new_rows(network, before, stress, unseen, leverages)
            after = meet_bound(network, rates, aimed, stress)
            if after is None:
                hint = suspicion(before) if says_nothing(before) else ""
                raise BoundNotMetError(
                    f"Found no weights in their sets that meet the {rates.criterion} bound of "
                    f"{rates.bound:g} on the training rows; the model stays at "
                    f"{rates.gap(rates.measure(before > 0)):.4g}. {self._advice()}{hint}"
                )
        self._warn_of_cost(before, after)
        self._tell_budgets(model, network)
        return rates.gap(rates.measure(after > 0))

    def certify(
        self,
        model: Callable[[Any], Tensor],
        inputs: Column,
        groups: Column | None = None,
        labels: Column | None = None,
        *,
        confidence: float = 0.95,
        bound: float | None = None,
        batch_size: int = 4096,
    ) -> Certificate:
        """Test the bound on rows that were not trained on. The model is not changed.

        A model that breaks the bound on the rows' population is certified with a probability of at most
        `1 - confidence`. That needs rows which are drawn independently, and which had no part in training,
        in `enforce` or in choosing the model. A model that gives every row one class is not certified.

        Args:
            model: Maps a batch of `inputs` to logits. A module runs in evaluation mode.
            inputs: The new rows, as a tensor, an array or a DataFrame. `groups` and `labels` are theirs.
            confidence: At least 0.5 and below 1.
            bound: Another bound to test. A model that was trained to a bound rarely passes that same one.
            batch_size: The most rows in one call of `model`.

        Example:
            >>> import torch
            >>> model = torch.nn.Linear(1, 1)
            >>> optimizer = torch.optim.Adam(model.parameters())
            >>> fairness = RateConstraint(optimizer, "demographic_parity", 0.1, [0, 1])
            >>> x, groups = torch.tensor([[-1e9], [1e9]]).repeat(500, 1), torch.arange(1000) // 500
            >>> print(fairness.certify(model, x, groups))  # doctest: +ELLIPSIS
            Certified: with 95% confidence, the demographic parity gap on new rows is at most 0.05...
        """
        if not 0.5 <= as_number(confidence, "confidence") < 1:
            raise ValueError(f"confidence must be at least 0.5 and below 1, such as 0.95; got {confidence}.")
        rates = self._rates if bound is None else self._rates.with_bound(bound)
        strata = rates.strata_of(groups, labels)
        _check_rows(inputs, len(strata), f"{len(strata):,} rows, one for each row of groups")
        with evaluating(model):
            network = Network(model, inputs, Weights(self._optimizer), batch_size)
            logits = network.logits()
            if np.isnan(logits).any():
                raise ValueError(_NO_DECISION)
            if is_void := says_nothing(logits):
                network.refuse_probabilities()
        found = certify(rates, strata, logits > 0, float(confidence))
        if (alike := one_class(logits, rates.labels)) is None:
            return found
        objection = f"model predicts {alike}, so its rates say little.{suspicion(logits)}"
        warn(f"The {objection}")
        if not is_void:
            return found
        worst = 0.0 if rates.is_floor else 1.0
        return replace(found, certified=False, limit=worst, rows_needed={}, objection=f"the {objection}")

    def _aim_at_new_rows(
        self,
        network: Network,
        logits: Floats,
        stress: Floats,
        held_out: Mask | None,
        leverages: Floats | None,
    ) -> Floats:
        rates, (prices, draws) = self._rates, self._store.read()
        mean_prices = np.append(prices.paid / max(1, draws.drawn.sum()), 0.0)[rates.cells]
        pull = pulls(rates, logits, mean_prices, stress)
        if held_out is not None:
            at_threshold = pulls(rates, np.zeros_like(logits), mean_prices, stress)
            leverages = np.where(held_out, 0.0, fitted_leverage(rates, logits, held_out, pull, at_threshold))
        if leverages is None:
            return logits
        shifts = leverages * pull
        aim = allowing_for_chance(rates, logits + shifts > 0)
        if held_out is None:
            return approach_smoothly(network, aim, logits, shifts)
        return approach_bound(network, aim, logits, stress, shifts)

    def _warn_of_cost(self, before: Floats, after: Floats) -> None:
        if alike := one_class(after, self._rates.labels, "training row"):
            hint = suspicion(before) if one_class(before, self._rates.labels) else ""
            warn(f"The model meets the bound only by predicting {alike}. {self._advice()}{hint}")
        elif (changed := ((before > 0) != (after > 0)).mean()) > _MANY:
            warn(
                f"The model meets the bound only after changing {changed:.0%} of its decisions. "
                f"{self._advice()}"
            )

    def _tell_budgets(self, model: object, network: Network) -> None:
        """Either kind of `enforce` may undo the other, and must then say so."""
        if (ledger := find_ledger(self._optimizer)) is None:
            return

        def rates_hold() -> bool:
            with evaluating(model):
                return self._rates.allows(self._rates.gap(self._rates.measure(network.logits() > 0)))

        ledger.rates_hold = rates_hold
        for name, measure in ledger.enforced.items():
            if not measure.holds():
                warn(f"Enforcing the rate constraint has broken the budget {name!r}. Enforce that again.")

    def _advice(self) -> str:
        rates = self._rates
        smallest = int(rates.sizes.argmin())
        if rates.sizes[smallest] * (1 - rates.ratio + rates.width) < 1:
            return (
                f"The rate of {rates.names[smallest]} moves in steps of 1/{rates.sizes[smallest]}, "
                "which is coarser than the bound. Loosen the bound, or merge small groups."
            )
        return "Loosen the bound, enlarge the sets, or train for longer."

    def _after_step(self, *_: object) -> None:
        if self._counts.any():
            self._warn_of_misuse()
        drawn, mass, selected = sum_over_ranks(self._optimizer, self._counts)
        self._counts.fill(0)
        if not drawn.any():
            return
        rates, (prices, draws) = self._rates, self._store.read()
        draws = Draws(draws.drawn + drawn, draws.mass + mass)
        factors = importance(draws, rates)
        selected, seen = (rates.count(rates.cell_of, factors * amounts) for amounts in (selected, mass))
        self._store.write(State(update_prices(prices, rates, selected, seen, drawn.sum()), draws))

    def _warn_of_misuse(self) -> None:
        if is_under_opacus(self._optimizer):
            warn(_NOT_PRIVATE)
        self._steps_of_one_sign = 0 if self._saw_negative else self._steps_of_one_sign + 1
        self._saw_negative = False
        if self._steps_of_one_sign == _STEPS_OF_ONE_SIGN:
            warn(
                f"No output has been below zero for {_STEPS_OF_ONE_SIGN} steps, as if the outputs were "
                f"probabilities or a regression's, and not logits. {PASS_LOGITS}"
            )


def _check_rows(inputs: Column, rows: int, which: str) -> None:
    if count_rows(inputs) != rows:
        raise ValueError(
            f"inputs must be an array, a DataFrame or a tensor of {which}. "
            "For other data, pass torch.arange(rows) and a function from row numbers to logits."
        )
