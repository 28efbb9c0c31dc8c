"""Limits on what a model does. `fairness` builds on the parts that any such limit needs."""
