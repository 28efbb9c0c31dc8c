"""Reading the loss: collecting it, undoing clipping, and doing without it."""
