import importlib
import sys
import warnings

import torch

from torch_localmo import LocalLMO

# The module, its function's options, and the number of seeds.
ROWS = {
    "baselines": ("baselines", {}, 3),
    "private": ("private", {}, 3),
    "private_lr": ("private", {"lr": 1e-2}, 3),
    "injected": ("injected", {}, 1),
    "injected_lr": ("injected", {"lr": 1e-2}, 1),
    "grpo": ("rewards", {"method": "grpo"}, 3),
    "rloo": ("rewards", {"method": "rloo"}, 3),
    "ppo": ("ppo", {}, 20),
    "ppo_lr": ("ppo", {"lr": 3e-4}, 20),
}

torch.set_num_threads(1)
warnings.simplefilter("ignore")
for name in sys.argv[1:] or ROWS:
    module, options, seeds = ROWS[name]
    score = importlib.import_module(f".{module}", __package__).score
    for cls in (LocalLMO, torch.optim.Adam):
        scores = [score(cls, seed, **options) for seed in range(seeds)]
        listed = ", ".join(f"{value:.3g}" for value in scores)
        print(f"{name}, {cls.__name__}: {sum(scores) / seeds:.3g} ({listed})", flush=True)
