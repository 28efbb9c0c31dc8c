"""Local LMO: an optimizer that keeps weights inside a constraint set."""
