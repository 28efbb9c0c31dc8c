"""What a projection raises."""


class EmptySetError(ValueError):
    """A projection found that its set holds no point."""
