"""What belongs to a model and not to the step: choosing its tensors by name, and watching them."""
