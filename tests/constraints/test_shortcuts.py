"""A user's set that gives the same shortcuts as a built-in one takes the very same steps."""

import pytest
import torch
import torch.nn.functional as F

from torch_localmo import (
    Constraint,
    L1Ball,
    L2Ball,
    LinfBall,
    LocalLMO,
    PositiveSemidefinite,
    Shortcuts,
    Simplex,
    SpectralBall,
)

pytestmark = pytest.mark.filterwarnings("ignore:Projecting on")


class Borrowed(Constraint):
    """It is no subclass of the set whose public methods it borrows."""

    def __init__(self, lender):
        self.lender, self.projections = lender, 0

    def project(self, x):
        self.projections += 1
        return self.lender.project(x)

    def coupled_dims(self, x):
        return self.lender.coupled_dims(x)

    def shortcuts(self):
        return self.lender.shortcuts()


def trained(constraint, dtype):
    torch.manual_seed(0)
    weight, target = torch.randn(5, 5).to(dtype).requires_grad_(), torch.randn(5, 5)
    optimizer = LocalLMO([weight], constraint=constraint, f_star=0.0)
    for _ in range(10):
        optimizer.zero_grad()
        (loss := (weight - target).square().sum()).backward()
        optimizer.step(loss=loss)
    return weight


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("lender", [LinfBall(0.3), SpectralBall(0.7), PositiveSemidefinite()], ids=repr)
def test_the_public_interface_is_all_that_a_built_in_set_uses(lender, dtype):
    borrowed = Borrowed(lender)
    assert torch.equal(trained(borrowed, dtype), trained(lender, dtype))
    assert borrowed.projections == 1  # When the optimizer was built


def test_a_new_projection_voids_the_inherited_shortcuts():
    class Positive:
        def project(self, x):
            return super().project(x).clamp(min=0)

    class Mixed(Positive, LinfBall):
        pass

    assert Mixed().shortcuts() == Shortcuts()
    assert trained(Mixed(0.3), torch.float32).min() == 0


def test_a_cap_needs_its_size_bound():
    class Half(SpectralBall):
        def shortcuts(self):
            return Shortcuts(cap=super().shortcuts().cap)

    with pytest.raises(ValueError, match="need a size_bound"):
        trained(Half(), torch.float32)


@pytest.mark.parametrize("dim", [0, 1, -1])
def test_dim_means_what_it_means_to_normalize(dim):
    x = 10 * torch.randn(4, 3, 5, dtype=torch.float64)
    torch.testing.assert_close(L2Ball(1e-3, dim=dim).project(x), 1e-3 * F.normalize(x, dim=dim))


@pytest.mark.parametrize("kind", [L2Ball, L1Ball, Simplex])
def test_a_dim_that_does_not_fit_is_refused(kind):
    for dim in (2, -3, (0, -2)):
        with pytest.raises(ValueError, match="does not fit a tensor of shape"):
            kind(dim=dim).project(torch.zeros(2, 3))
    for dim in (0.5, "0", True, []):
        with pytest.raises(ValueError, match="dim must be a whole number"):
            kind(dim=dim)
