"""The `localmo` command. Its config keys are public; its Python modules are not."""
