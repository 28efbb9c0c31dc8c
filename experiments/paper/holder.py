"""Convex problems with a Hölder gradient, for which every constant of the paper's bounds is known."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_localmo import Constraint, LinfBall, SpectralBall

BALLS = ("linf_ball", "spectral_ball")


@dataclass(frozen=True)
class Problem:
    """`f(x) = <pull, x - x*> + Σ |uᵢ / i|^(1 + ϑ) / (1 + ϑ)` with `u = rotation (x - x*)`, from `x = 0`.

    `-pull` is a normal of the set at `x*`, so `x*` is the one minimiser and `f* = 0`.
    """

    theta: float
    ball: Constraint
    minimiser: Tensor
    pull: Tensor
    rotation: Tensor
    scales: Tensor

    @property
    def start(self) -> Tensor:
        return torch.zeros_like(self.minimiser)

    @property
    def R(self) -> float:
        return float(self.minimiser.norm())

    @property
    def G(self) -> float:
        return float(self.pull.norm())

    @property
    def L(self) -> float:
        """Each term has the constant `2^(1 - ϑ)` times its weight, and Hölder's inequality sums them."""
        order = 2 / (1 - self.theta) if self.theta < 1 else torch.inf
        return float(2 ** (1 - self.theta) * (self.scales ** (1 + self.theta)).norm(order))

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """The gap and the gradient."""
        offset = (x - self.minimiser).flatten()
        terms = self.scales * (self.rotation @ offset)
        slopes = terms.sign() * terms.abs() ** self.theta
        gap = self.pull.flatten() @ offset + slopes @ terms / (1 + self.theta)
        return float(gap), self.pull + ((self.scales * slopes) @ self.rotation).view(x.shape)

    def lmo(self, grad: Tensor) -> Tensor:
        """The point of the set that minimises `<grad, z>`."""
        if isinstance(self.ball, LinfBall):
            return -self.ball.radius * grad.sign()
        assert isinstance(self.ball, SpectralBall)
        left, _, right = torch.linalg.svd(grad)
        return -self.ball.radius * torch.mm(left, right)

    def deep_cut_bound(self, steps: Tensor) -> Tensor:
        """Theorem 2: the best gap of any cut in the deep-cut band."""
        return self.L / (1 + self.theta) * (self.R**2 / steps) ** ((1 + self.theta) / 2)

    def local_lmo_bound(self, steps: Tensor) -> Tensor:
        """Theorem 3: the best gap of Local LMO at the Polyak radius."""
        theta, L, R, G = self.theta, self.L, self.R, self.G
        smooth: Tensor = 12.5 * L * R ** (1 + theta) * steps ** (-(1 + theta) / 2)
        if G == 0:
            return smooth
        pulled = 25 * max((L * R**2 * G ** (1 - theta)) ** (1 / (2 - theta)), G * R)
        return torch.maximum(smooth, pulled * steps ** (-1 / (2 - theta)))


def make_problem(ball_name: str, theta: float, G: float, side: int, seed: int) -> Problem:
    """A problem on `side × side` matrices. The optimum is on the boundary if `G > 0`, and else inside."""
    generator = torch.Generator().manual_seed(seed)
    size = side * side
    draw = torch.randn(side, side, dtype=torch.float64, generator=generator)
    draw /= draw.norm()
    # About a third of the entries, or of the singular values, of `draw` exceed the radius.
    sizes = draw.abs() if ball_name == "linf_ball" else torch.linalg.svdvals(draw)
    ball = (LinfBall if ball_name == "linf_ball" else SpectralBall)(float(sizes.quantile(2 / 3)))
    edge = ball.project(draw)
    minimiser = edge if G > 0 else 0.8 * edge
    pull = G * (edge - draw) / (edge - draw).norm()

    # The start is off by uᵢ ∝ 1 / √i: equally at every scale, which keeps convergence sublinear.
    scales = 1 / torch.arange(1, size + 1, dtype=torch.float64)
    rotation = _basis_from(scales.sqrt(), generator) @ _basis_from(minimiser.flatten(), generator).T
    return Problem(theta, ball, minimiser, pull, rotation, scales)


def _basis_from(first: Tensor, generator: torch.Generator) -> Tensor:
    """A random orthogonal matrix whose first column is parallel to `first`."""
    rest = torch.randn(len(first), len(first) - 1, dtype=first.dtype, generator=generator)
    basis: Tensor = torch.linalg.qr(torch.column_stack([first, rest])).Q
    return basis
