"""The experiments that check the paper."""
