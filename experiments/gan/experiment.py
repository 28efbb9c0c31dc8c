"""Playing each pair of critic and optimizer over several seeds, and showing the results."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import torch
from matplotlib.figure import Figure

from ..errors import check_choice, check_choices, check_count, check_number
from ..run import Run
from .game import CRITICS, OPTIMIZERS, Game, Outcome
from .targets import TARGETS

_ADAMS_WAYS = {"linf": " + clipping", "spectral": " + spectral_norm"}

Outcomes = Mapping[str, Mapping[str, Sequence[Outcome]]]  # By critic, optimizer and seed


def run(run: Run) -> None:
    keys = run.section("experiment")
    check_choice("trainer.strategy", run.config.trainer.strategy, ["single"])
    game = _game(keys, run.device)
    critics = check_choices("experiment.critics", keys["critics"], CRITICS)
    optimizers = check_choices("experiment.optimizers", keys["optimizers"], OPTIMIZERS)
    seeds = range(run.seed, run.seed + check_count("experiment.seeds", keys["seeds"]))

    outcomes: dict[str, dict[str, list[Outcome]]] = {critic: {} for critic in critics}
    for critic in critics:
        for optimizer in optimizers:
            if run.config.trainer.progress:
                run.say(f"Training: {CRITICS[critic]}, {_label(critic, optimizer)}")
            outcomes[critic][optimizer] = [game.play(critic, optimizer, seed) for seed in seeds]

    headers = ["Critic", "Optimizer", "Distance", "Range over seeds", "Lipschitz bound", "Fixed steps from"]
    run.show_table(headers, [_row(c, o, outcomes[c][o]) for c in critics for o in optimizers], ".3f")
    run.save_figure("gan", _draw(outcomes))
    results = {c: {o: [_record(one) for one in outcomes[c][o]] for o in optimizers} for c in critics}
    means = {f"{c}_{o}": fmean(one.distance for one in outcomes[c][o]) for c in critics for o in optimizers}
    run.finish({"critics": results}, means)


def _game(keys: Mapping[str, Any], device: torch.device) -> Game:
    def positive(key: str) -> float:
        return check_number(f"experiment.{key}", keys[key], "above 0", lambda value: value > 0)

    return Game(
        TARGETS[check_choice("experiment.target", keys["target"], TARGETS)],
        steps=check_count("experiment.steps", keys["steps"]),
        clip=positive("clip"),
        lr=None if keys["lr"] is None else positive("lr"),
        beta1=check_number("experiment.beta1", keys["beta1"], "in [0, 1)", lambda value: 0 <= value < 1),
        device=device,
    )


def _label(critic: str, optimizer: str) -> str:
    return OPTIMIZERS[optimizer] + (_ADAMS_WAYS.get(critic, "") if optimizer == "adam" else "")


def _record(outcome: Outcome) -> dict[str, object]:
    return {"distance": outcome.distance, **outcome._asdict()}


def _row(critic: str, optimizer: str, outcomes: Sequence[Outcome]) -> list[object]:
    distances = [one.distance for one in outcomes]
    switches = "; ".join(
        f"{player} {', '.join(str(one.fixed_from[player] or 'never') for one in outcomes)}"
        for player in outcomes[0].fixed_from
    )
    return [
        CRITICS[critic],
        _label(critic, optimizer),
        fmean(distances),
        f"{min(distances):.3f} to {max(distances):.3f}",
        max(one.lipschitz_bound for one in outcomes),
        switches if optimizer == "localmo" else "",
    ]


def _draw(outcomes: Outcomes) -> Figure:
    """One bar for each critic and optimizer, with a dot for each seed."""
    figure = Figure(figsize=(7, 0.6 + 0.45 * sum(map(len, outcomes.values()))), layout="constrained")
    axes = figure.add_subplot(xlabel="Distance from the target (a dot for each seed)")
    ticks, position = {}, 0.0
    for critic, runs in outcomes.items():
        for index, (optimizer, seeds) in enumerate(runs.items()):
            distances = [one.distance for one in seeds]
            axes.barh(position, fmean(distances), color=f"C{index}", alpha=0.7)
            axes.plot(distances, [position] * len(seeds), "o", color="black", ms=3.5)
            ticks[position] = f"{CRITICS[critic]} critic: {_label(critic, optimizer)}"
            position -= 1
        position -= 0.6
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.spines[["top", "right"]].set_visible(False)
    return figure
