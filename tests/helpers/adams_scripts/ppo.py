"""PPO on CartPole in the plain style of a single script, which has the loss at hand and passes it."""

from statistics import fmean

import gymnasium
import torch
from torch import nn

from torch_localmo import LocalLMO

ENVS, HORIZON, EPOCHS, MINIBATCHES = 8, 64, 4, 4
DISCOUNT, SMOOTHING, CLIP = 0.99, 0.95, 0.2


def head(outputs, gain):
    layers = [nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)]
    for layer, scale in zip(layers[::2], [2**0.5, 2**0.5, gain], strict=True):
        nn.init.orthogonal_(layer.weight, scale)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*layers)


def score(cls, seed, rounds=60, **options):
    """The mean return of the episodes that end in the last quarter of the run. 500 is the most."""
    torch.manual_seed(seed)
    actor, critic = head(2, 0.01), head(1, 1.0)
    params = [*actor.parameters(), *critic.parameters()]
    optimizer = cls(params, **options)
    envs = gymnasium.make_vec("CartPole-v1", ENVS, vectorization_mode="vector_entry_point")
    state, ended = torch.from_numpy(envs.reset(seed=seed)[0]), torch.zeros(ENVS, dtype=torch.bool)
    running, returns = torch.zeros(ENVS), []
    for index in range(rounds):
        rollout = []
        with torch.no_grad():
            for _ in range(HORIZON):
                log_probs = actor(state).log_softmax(1)
                action = torch.multinomial(log_probs.exp(), 1)
                new, reward, fell, timed_out = map(torch.from_numpy, envs.step(action[:, 0].numpy())[:4])
                # The step after an episode's end only resets it.
                rollout.append((state, action, log_probs.gather(1, action)[:, 0], reward, fell, ~ended))
                state, ended, running = new, fell | timed_out, running + reward
                returns += running[ended].tolist() if 4 * index >= 3 * rounds else []
                running[ended] = 0
            states, actions, old, rewards, falls, valid = map(torch.stack, zip(*rollout, strict=True))
            values = critic(torch.cat([states, state[None]]))[..., 0]
            gains = rewards + DISCOUNT * values[1:] * ~falls - values[:-1]
            for time in reversed(range(HORIZON - 1)):
                gains[time] += DISCOUNT * SMOOTHING * gains[time + 1] * valid[time + 1]
            rows = [column[valid] for column in (states, actions, old, gains, gains + values[:-1])]
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(rows[0])).chunk(MINIBATCHES):
                states, actions, old, gains, targets = (column[batch] for column in rows)
                ratio = (actor(states).log_softmax(1).gather(1, actions)[:, 0] - old).exp()
                gains = (gains - gains.mean()) / (gains.std() + 1e-8)
                loss = -torch.minimum(gains * ratio, gains * ratio.clamp(1 - CLIP, 1 + CLIP)).mean()
                loss = loss + 0.25 * (critic(states)[:, 0] - targets).square().mean()
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(params, 0.5)
                optimizer.step(**({"loss": loss} if cls is LocalLMO else {}))
    return fmean(returns)
