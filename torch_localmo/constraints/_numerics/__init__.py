"""The numerical routines behind the sets. They know tensors and radii, and nothing of `Constraint`."""
