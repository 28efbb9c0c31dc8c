"""The command: it tunes each rival, repeats the best over seeds, and reports."""

from collections.abc import Mapping, Sequence
from statistics import mean
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_localmo import MaxMin, lipschitz_bound

from ..errors import InputError, check_choice, check_choices, check_count, check_number, check_numbers
from ..fashion_mnist import load_fashion_mnist
from ..run import Run
from ..training import Settings
from .contenders import CONTENDERS
from .networks import CONVOLUTIONS, Network
from .study import Rows, Study, certified_accuracies

_ACTIVATIONS = {"maxmin": MaxMin, "relu": nn.ReLU}


def run(run: Run) -> None:
    keys = run.section("experiment")
    check_choice("optimizer", run.config.optimizer.name, ["localmo"])
    check_choice("trainer.strategy", run.config.trainer.strategy, ["single"])
    settings = Settings(**run.section("trainer"))
    names = check_choices("experiment.networks", keys["networks"], CONVOLUTIONS)
    methods = _installed(
        run, check_choices("experiment.methods", keys["methods"] or list(CONTENDERS), CONTENDERS)
    )
    widths = keys["hidden"] if isinstance(keys["hidden"], list) else [keys["hidden"]]
    hidden = [check_count("experiment.hidden", width) for width in widths]
    activation = check_choice("experiment.activation", keys["activation"], _ACTIVATIONS)
    if activation == "maxmin" and any(width % 2 for width in hidden):
        run.say("MaxMin sorts pairs and experiment.hidden has an odd width, so the networks use ReLU.")
        activation = "relu"
    loss_options = {
        "temperature": 1
        / check_number("experiment.logit_scale", keys["logit_scale"], "above 0", _is_positive),
        "margin": check_number("experiment.margin", keys["margin"], "from 0 on", lambda value: value >= 0),
    }
    perturbations = sorted(check_numbers("experiment.radii", keys["radii"], "above 0", _is_positive))
    rates = sorted(check_numbers("experiment.rates", keys["rates"], "above 0", _is_positive))
    seeds = check_count("experiment.seeds", keys["seeds"])
    train, validation, test = _load(keys["fashion_mnist"], run.device)

    results, radii = {}, {}
    for name in names:
        network = Network(name, hidden, _ACTIVATIONS[activation])
        study = Study(run, settings, network, loss_options, [0.0, *perturbations], train, validation)
        able = [
            method for method in methods if CONTENDERS[method].bounds_convolutions or not CONVOLUTIONS[name]
        ]
        results[name], radii[name] = _compare(study, able, rates, seeds, test)
        _show(run, name, results[name], perturbations)

    run.save_figure("lipschitz", _draw(radii, 1.5 * perturbations[-1]))
    first = results[names[0]]
    ours = first["localmo"]
    headline = {"accuracy": ours["accuracy"], "certified_accuracy": mean(ours["certified_accuracy"])}
    run.finish({"radii": perturbations, "methods": first, "networks": results}, headline)


def _is_positive(value: float) -> bool:
    return value > 0


def _installed(run: Run, methods: Sequence[str]) -> list[str]:
    for method in methods:
        if reason := CONTENDERS[method].why_absent():
            run.say(f"{CONTENDERS[method].label} is left out, since {reason}.")
    return [method for method in dict.fromkeys(["localmo", *methods]) if not CONTENDERS[method].why_absent()]


def _load(folder: str | None, device: torch.device) -> tuple[Rows, Rows, Rows]:
    """The training, validation and test rows. The last twelfth of the training file validates."""
    data = load_fashion_mnist(folder)
    if (held := len(data.train_labels) // 12) == 0:
        raise InputError(f"The training files in {folder} hold too few images: 12 are the least.")
    # A shift leaves distances, and so the certificates, as they are.
    centre = data.train_images[:-held].mean(0)
    train, validation, test = (
        Rows((images - centre).to(device), labels.to(device))
        for images, labels in [
            (data.train_images[:-held], data.train_labels[:-held]),
            (data.train_images[-held:], data.train_labels[-held:]),
            (data.test_images, data.test_labels),
        ]
    )
    return train, validation, test


def _compare(
    study: Study, methods: Sequence[str], rates: Sequence[float], seeds: int, test: Rows
) -> tuple[dict[str, dict[str, Any]], dict[str, Tensor]]:
    """Each method's figures, and the radii of the test images under all its seeds."""
    results: dict[str, dict[str, Any]] = {}
    radii = {}
    for method in methods:
        trials = study.search(method, rates)
        lr, repeats = study.repeat(method, trials, seeds)
        if len(trials) > 1 and lr in (rates[0], rates[-1]):
            study.run.say(f"{CONTENDERS[method].label} did best at an end of experiment.rates.")
        radii[method] = torch.stack([test.radii(model) for model in repeats])
        accuracy, *certified = certified_accuracies(radii[method], study.perturbations)
        results[method] = {
            "lr": lr,
            "lipschitz_bound": max(lipschitz_bound(model, test.images[:1]) for model in repeats),
            "accuracy": accuracy,
            "certified_accuracy": certified,
            "mean_by_seed": [mean(certified_accuracies(one, study.perturbations)) for one in radii[method]],
            "trials": [{"lr": trial.lr, "validation_score": trial.score} for trial in trials],
        }
    for method, seconds in study.seconds_per_step({name: one["lr"] for name, one in results.items()}).items():
        results[method]["seconds_per_step"] = seconds
    return results, radii


def _show(
    run: Run, network: str, results: Mapping[str, Mapping[str, Any]], perturbations: Sequence[float]
) -> None:
    rows = []
    for method, result in results.items():
        by_seed = result["mean_by_seed"]
        shares = [
            f"{share:.1%}" for share in (result["accuracy"], *result["certified_accuracy"], mean(by_seed))
        ]
        rate = "untuned" if method == "localmo" else f"{result['lr']:g}"
        spread, milliseconds = 100 * (max(by_seed) - min(by_seed)), 1000 * result["seconds_per_step"]
        rows.append(
            [CONTENDERS[method].label, rate, result["lipschitz_bound"], *shares, spread, milliseconds]
        )
    certified = [f"Certified at {size:g}" for size in perturbations]
    run.say(f"\nThe network {network}:")
    headers = [
        "Method",
        "lr",
        "Lipschitz bound",
        "Clean",
        *certified,
        "Mean",
        "Its range over seeds",
        "ms a step",
    ]
    run.show_table(headers, rows, ".3g")


def _draw(radii: Mapping[str, Mapping[str, Tensor]], largest: float) -> Figure:
    """Above, the certified accuracy. Below, since the curves lie close, its distance from LocalLMO's."""
    figure = Figure(figsize=(2 + 3.3 * len(radii), 6), layout="constrained")
    grid = figure.subplots(2, len(radii), squeeze=False, sharex=True, sharey="row", height_ratios=[3, 2])
    sizes, lines = torch.linspace(0, largest, 60).tolist(), {}
    for (network, methods), (above, below) in zip(radii.items(), grid.T, strict=True):
        curves = {name: 100 * torch.tensor(certified_accuracies(one, sizes)) for name, one in methods.items()}
        for method, curve in curves.items():
            style = {
                "color": f"C{list(CONTENDERS).index(method)}",
                "linestyle": "-" if method == "localmo" else "--",
            }
            lines[CONTENDERS[method].label] = above.plot(sizes, curve, **style)[0]
            below.plot(sizes, curve - curves["localmo"], **style)
        above.set(title=network, xlim=(0, largest), ylim=(0, 100))
        below.set(xlabel="Radius of the ℓ2 perturbation", ylim=(-7, 7))
        for axes in (above, below):
            axes.grid(alpha=0.25)
    grid[0, 0].set_ylabel("Certified test accuracy (%)")
    grid[1, 0].set_ylabel("Points over LocalLMO")
    figure.legend(
        lines.values(), lines.keys(), loc="outside lower center", ncols=1 + len(radii), frameon=False
    )
    return figure
