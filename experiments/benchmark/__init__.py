"""The benchmark of training quality."""
