"""stable-baselines3's PPO on CartPole. It calls a bare `step()`, and writes `lr` itself."""

from statistics import fmean

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env


def trained(cls, seed, steps=16_384, **options):
    return PPO(
        "MlpPolicy",
        make_vec_env("CartPole-v1", 8, seed=seed),
        learning_rate=1e-3,
        n_steps=64,
        batch_size=128,
        n_epochs=4,
        policy_kwargs={"optimizer_class": cls, "optimizer_kwargs": {"eps": 1e-5, **options}},
        seed=seed,
        device="cpu",
    ).learn(steps)


def score(cls, seed, **options):
    """The mean return of the last twenty episodes."""
    return fmean(episode["r"] for episode in list(trained(cls, seed, **options).ep_info_buffer)[-20:])
