"""What a classifier achieves, in figures, in sentences and as a page."""
