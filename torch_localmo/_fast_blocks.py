"""Short cuts for the commonest sets. Each takes the step of `Block` in fewer passes over memory."""

import math

import torch
from torch import Tensor

from ._blocks import Block, Term, dot
from .constraints import SpectralBall


class FreeBlock(Block):
    """Keeps `D⁻¹ n` where other blocks keep `x`, and moves the weights along it in place."""

    def observe(self) -> Term:
        direction, inverse = self._fold_in_gradient()
        self._path = torch.mul(direction, inverse, out=self.start.whole)
        self._squared_slope, self._gamma, self._started = dot(direction, self._path), 0.0, False
        return self._squared_slope, self.settings.root_bias

    def go_to(self, gamma: float) -> tuple[Term, Term]:
        root_bias = self.settings.root_bias
        torch._foreach_add_(
            self._pieces(self.params), self.start.parts, alpha=(self._gamma - gamma) * root_bias
        )
        self._gamma = gamma
        return (self._squared_slope, gamma**2 * root_bias), (self._squared_slope, gamma * root_bias)


class BoxBlock(FreeBlock):
    """Keeps `D⁻¹ n` until its first move, and the step `z - x` after it.

    The search gets the bound `|z - x|² <= γ <n, x - z>`, which saves recomputing the metric. It is loose
    only in the entries that reach a face of the box in this very step.
    """

    def observe(self) -> Term:
        self._moves = 0
        return super().observe()

    def go_to(self, gamma: float) -> tuple[Term, Term]:
        self._moves += 1
        if self._moves == 2:
            torch.sub(self._joined(self._pieces(self.params), self._point), self._path, out=self.start.whole)
            self._started = True
        if self._moves > 1:
            return Block.go_to(self, gamma)
        pieces = self._pieces(self.params)
        weights, point = self._joined(pieces, self._point), self._point.whole
        self._project(torch.add(weights, self._path, alpha=-gamma * self.settings.root_bias, out=point))
        direction = self._blend(self._gradient())
        step = torch.sub(point, self.starting_point() if weights is point else weights, out=self.start.whole)
        self._store()
        decrease = dot(direction, step)
        return (decrease, -gamma), (decrease, -1.0)

    def squared_length(self, bound: Term) -> Term:
        if self._moves > 1:
            return bound
        return self._weighted_square(self._path, self._inverse_metric(), -1), 1 / self.settings.root_bias


class SpectralBlock(FreeBlock):
    """Matrices that move freely for as long as they are inside their ball.

    It remembers how much room the last test found, and tests again once the steps' lengths have used
    that up. The weights come out the same whether it tests or not, so the room need not be saved.
    """

    constraint: SpectralBall
    _room, _mark = 0.0, (0.0, 0.0)

    def observe(self) -> Term:
        # Whoever else has changed the weights or the radius has changed the mark.
        if self._room > 0 and self._mark != self._current_mark():
            self._room = 0.0
        self._blocked = False
        term = super().observe()
        self._path_length = math.sqrt(dot(self._path, self._path)) if self._room > 0 else math.inf
        return term

    def go_to(self, gamma: float) -> tuple[Term, Term]:
        if self._blocked:
            return Block.go_to(self, gamma)
        length = abs(gamma - self._gamma) * self.settings.root_bias * self._path_length
        terms = super().go_to(gamma)
        # The weights' rounding moves them a little too.
        self._room -= 1.01 * length + 1e-6 * math.sqrt(self._mark[0])
        if not self._room > 0:
            torch._foreach_copy_(self._point.parts, self.params)
            room = self.constraint._clip_stack(self._point.whole)
            self._room, self._blocked = room or 0.0, room is None
        if self._blocked:
            return self._turn_back(gamma)
        if self._room > 0:
            self._mark = self._current_mark()
        return terms

    def _turn_back(self, gamma: float) -> tuple[Term, Term]:
        """Take the projected point, and keep `x` from here on as any other block does."""
        outside = self._joined(self.params, self._direction)
        torch.add(outside, self._path, alpha=gamma * self.settings.root_bias, out=self.start.whole)
        self._started, inverse = True, self._inverse_metric()
        return self._arrive(self._blend(self._gradient(), inverse), inverse)

    def _current_mark(self) -> tuple[float, float]:
        squares: list[Tensor] = [dot(param, param) for param in self.params]
        return float(torch.stack(squares).double().sum()), self.constraint.radius
