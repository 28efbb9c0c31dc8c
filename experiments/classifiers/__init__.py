"""Fair classifiers on tables."""
