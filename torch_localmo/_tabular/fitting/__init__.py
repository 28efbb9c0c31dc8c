"""Training a network under a bound."""
