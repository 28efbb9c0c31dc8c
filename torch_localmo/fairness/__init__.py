"""Fair classifiers: bounds on any model's rates of decisions, and exact convex sets for linear models."""

from .._budget.newton import BoundNotMetError
from ._certificate import Certificate
from ._constraint import RateConstraint
from ._linear import covariance_set, equal_opportunity_set

__all__ = ["BoundNotMetError", "Certificate", "RateConstraint", "covariance_set", "equal_opportunity_set"]
