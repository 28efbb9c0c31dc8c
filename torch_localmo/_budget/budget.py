"""A limit on any differentiable quantity, for an ordinary training loop."""

import numpy as np
import torch
from torch import Tensor

from .._warnings import warn
from ..constraints.arguments import Numbers, as_numbers
from .enforcement import meet_limits, mobility_of
from .host import is_under_opacus, stepping_optimizer, sum_over_ranks
from .ledger import ledger_of
from .measure import Measure, MeasureFunction
from .newton import Floats
from .prices import Prices
from .slopes import BINS, sketch_gradients
from .state import read_prices, write_prices
from .values import NEEDS_GRADIENT, Limits, Values, on_host
from .weights import Weights

# A value may lack a gradient at first, as behind a layer of zeros, but not for so many steps over its limit.
_STEPS_WITH_NO_GRADIENT = 10


class Budget:
    """Trains for the least loss while a value, or each of several, stays within its limit.

    Add `penalty` to each batch's loss, and call `enforce` after training. There is no dual rate to tune.
    The budget's state lives in the optimizer, and is saved and loaded with the optimizer's `state_dict`.

    Args:
        optimizer: A `LocalLMO` or any other optimizer. The prices move after each of its steps.
        limit: The largest value allowed, of any sign: a number, or one for each value. For a least value,
            negate both the value and the limit.
        name: Tells an optimizer's budgets apart in messages, charts and checkpoints. By default they are
            numbered from "0" as they are built.

    Example:
        The point nearest to `(3, 4)` whose squared length is at most 1:

        >>> import torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = LocalLMO([x])
        >>> budget = Budget(optimizer, 1.0)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     loss = (x - torch.tensor([3.0, 4.0])).square().sum()
        ...     loss = loss + budget.penalty(x.square().sum(), loss)
        ...     loss.backward()
        ...     _ = optimizer.step(loss=loss)
        >>> bool(budget.enforce(lambda: x.square().sum()) <= 1)
        True
        >>> [round(entry, 1) for entry in x.tolist()]
        [0.6, 0.8]
    """

    def __init__(self, optimizer: torch.optim.Optimizer, limit: Numbers, *, name: str | None = None) -> None:
        self._optimizer = optimizer = stepping_optimizer(optimizer)
        numbers = as_numbers(limit, "limit").numpy()
        if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
            raise ValueError(f"limit must be a finite number, or a vector of them; got {limit!r}.")
        self._refuse_opacus()
        self._ledger = ledger_of(optimizer)
        self._limits = Limits(str(self._ledger.unnamed if name is None else name), numbers)
        self._write(read_prices(optimizer, self._limits.budget))
        self._ledger.unnamed += name is None
        # Since the last step: each microbatch's values, and the sum of their gradients' sketches.
        self._seen: list[Tensor] = []
        self._sketches: list[Floats] = []
        self._has_warned = False
        optimizer.register_step_post_hook(self._after_step)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def penalty(self, values: Values, loss: Tensor) -> Tensor:
        """The term to add to a batch's loss. Its gradient is that of each value times its price.

        The term itself is not zero, since LocalLMO must see the values fall. Log the loss before you add it.
        Under `no_grad`, as in validation, it is zero and nothing is recorded.

        Args:
            values: This batch's estimate of each value: a scalar, a vector, or a list of them. An entry that
                is not finite, such as a mean over no rows, is left out.
            loss: The batch's loss. Its gradient gives the prices their unit.

        Example:
            >>> import torch
            >>> x = torch.ones(2, requires_grad=True)
            >>> budget = Budget(torch.optim.Adam([x]), [0.5, 2.0])
            >>> loss = -x.sum()
            >>> (loss + budget.penalty([x[0], x[1] ** 2], loss)).backward()
        """
        is_training = torch.is_grad_enabled()
        vector = self._limits.read(values, differentiable=is_training).reshape(-1)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise TypeError("The second argument of penalty is the batch's loss, as a tensor of one number.")
        if not is_training:
            return vector.new_zeros(())
        self._refuse_opacus()
        prices = self._prices(len(vector))
        finite = vector.isfinite()
        self._seen.append(vector.detach().clone())
        vector = vector.where(finite, 0.0)
        if prices.wants_slopes():
            sketches = sketch_gradients(loss.reshape(()), vector, Weights(self._optimizer))
            self._sketches = [sum(self._sketches, sketches)]
        columns = np.stack(
            [self._limits.for_each(len(vector)), prices.charged(), prices.settled, prices.offset]
        )
        limits, charged, settled, offset = torch.from_numpy(columns).to(vector)
        fixed = vector.detach()
        term: Tensor = (charged * (vector - fixed) + settled * (fixed - limits) * finite - offset).sum()
        self._ledger.add(self._limits.budget, loss, term)
        return term

    def enforce(self, measure: MeasureFunction) -> Tensor:
        """Move the trained weights, within their sets, until every value is within its limit.

        Returns the values. The guarantee covers the rows that `measure` goes through, and no others.
        It calls `optimizer.eval()` first, so that it acts on the average of an optimizer that keeps one.
        It keeps the limits of the optimizer's other budgets that were enforced since the last step.
        Under DDP it exchanges nothing: call it on the rank that saves, or on all, with all rows.

        Args:
            measure: Computes the values on all rows, with their gradients, from the present weights. For
                rows that do not fit in one batch, make it a generator that yields a pair for each batch: its
                mean values, and its number of rows. Call `model.eval()` first if the model has dropout.

        Raises:
            BoundNotMetError: With the weights as they were. It names the value, and how near it came.

        Example:
            >>> import torch
            >>> _ = torch.manual_seed(0)
            >>> x, model = torch.randn(1000, 4), torch.nn.Linear(4, 1)
            >>> budget = Budget(torch.optim.Adam(model.parameters()), 0.01)
            >>> def measure():
            ...     for batch in x.split(300):
            ...         yield model(batch).square().mean(), len(batch)
            >>> bool(budget.enforce(measure) <= 0.01)
            True
        """
        self._refuse_opacus()
        weights = Weights(self._optimizer)
        measured = Measure(measure, self._limits, weights)
        ledger, name = self._ledger, self._limits.budget
        with weights.finishing():
            earlier = [other for key, other in ledger.enforced.items() if key != name and other.holds()]
            values = meet_limits([measured, *earlier], weights, mobility_of(self._optimizer, weights))
            measured.warn_if_random(values)
        ledger.enforced[name] = measured
        if ledger.rates_hold is not None and not ledger.rates_hold():
            warn(f"Enforcing the budget {name!r} has broken the rate constraint's bound. Enforce that again.")
        return measured.as_given(values)

    def _prices(self, count: int) -> Prices:
        prices = read_prices(self._optimizer, self._limits.budget)
        known = len(prices.steps) or (len(self._seen[0]) if self._seen else count)
        if known != count:
            raise ValueError(
                f"The budget {self._limits.budget!r} has had {known} value(s), and now gets {count}. "
                "Pass means over the batch's rows. To resume, build the budgets in the same order as before, "
                "or name them."
            )
        return prices if len(prices.steps) else Prices.zero(count)

    def _write(self, prices: Prices) -> None:
        write_prices(self._optimizer, self._limits.budget, prices, self._limits.numbers.ravel().tolist())

    def _after_step(self, *_: object) -> None:
        if not self._seen:
            return
        prices, seen = self._prices(len(self._seen[0])), np.stack([on_host(part) for part in self._seen])
        sketches, self._seen, self._sketches = self._sketches, [], []
        finite, count = np.isfinite(seen), seen.shape[1]
        parts = [np.where(finite, seen, 0).sum(0), finite.sum(0), *(sketch.ravel() for sketch in sketches)]
        totals, batches, pooled = np.split(
            sum_over_ranks(self._optimizer, np.concatenate(parts)), [count, 2 * count]
        )
        if sketches:
            slopes = np.linalg.norm(pooled.reshape(-1, BINS), axis=1) / max(1, batches.max())
            prices = prices.after_slopes(slopes[0], slopes[1:])
        excess = totals / np.where(batches > 0, batches, np.nan) - self._limits.for_each(count)
        self._write(prices := prices.after_excess(excess))
        self._report(prices)

    def _report(self, prices: Prices) -> None:
        count = len(prices.steps)
        if (dead := prices.steps_with_no_gradient >= _STEPS_WITH_NO_GRADIENT).any():
            name = self._limits.name(int(dead.argmax()), count)
            raise ValueError(f"{name} is over its limit, and has no gradient. {NEEDS_GRADIENT}")
        if not self._has_warned and (stuck := prices.is_stuck()).any():
            self._has_warned, index = True, int(stuck.argmax())
            limit = self._limits.for_each(count)[index]
            warn(
                f"{self._limits.name(index, count)} stays at about {limit + prices.mean[index]:.4g}, over "
                f"its limit of {limit:g}, which may be out of reach. Meanwhile its price rises, and the loss "
                "counts for little. Loosen the limit, enlarge the sets or the model, or train for longer."
            )

    def _refuse_opacus(self) -> None:
        if is_under_opacus(self._optimizer):
            raise RuntimeError(
                "Budget would void the privacy guarantee of Opacus: it reads values and gradients that have "
                "no noise added. Train without one of the two."
            )
