"""Adapters for training frameworks. Import the one you need; each has its own extra."""
