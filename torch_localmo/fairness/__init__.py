"""Fairness constraints."""
