"""The optimizer's state as plain data, and the states of earlier releases and of Adam."""
