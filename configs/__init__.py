"""Hydra config groups. A package, since an installed command finds configs only inside one."""
