"""The benchmark of a step's cost."""
