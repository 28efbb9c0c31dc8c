"""experiment=simulation: the gap on new rows and the certificate's errors, where the population is known."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from statistics import mean, stdev
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_localmo._tabular.bound import CRITERIA
from torch_localmo._tabular.columns.preprocessing import Preprocessing
from torch_localmo._tabular.dataset import stratified_split
from torch_localmo._tabular.targets import Label

from ..errors import as_list, check_choices, check_count
from ..run import Run
from ..tables import Bound, Dataset, group_metrics
from .fitting import read_confidence, train
from .inputs import make_bound

_FEATURES = 12
_TEST_FRACTION = 0.25  # As for a user's table


class Sample(NamedTuple):
    features: Tensor
    labels: Tensor
    groups: Tensor


class Score(NamedTuple):
    accuracy: float
    gap: float


def run(run: Run) -> None:
    keys = run.section("experiment")
    criteria = check_choices("experiment.criteria", keys["criteria"], CRITERIA)
    counts = [check_count("experiment.groups", count, least=2) for count in as_list(keys["groups"])]
    cases: list[dict[str, Any]] = []
    for criterion, count in product(criteria, counts):
        key = "ratio" if criterion == "disparate_impact" else "bound"
        bound = make_bound(criterion, keys[key], f"experiment.{key}")
        draws = list(_draws(run, keys, bound, count))
        case = {"criterion": criterion, "groups": count, "bound": bound.value}
        cases.append({**case, **_summarise(draws, bound), "draws": draws})
    columns = [column for column in cases[0] if column != "draws"]
    run.show_table(
        [c.replace("_", " ") for c in columns], [[case[c] for c in columns] for case in cases], ".4f"
    )
    run.finish(
        {"cases": cases}, {"largest_bias": max(abs(case["new_gap"] - case["bound"]) for case in cases)}
    )


def draw_rows(rows: int, groups: int, seed: int) -> Sample:
    """Normal features, of which two rise with the group. The label is a coin whose odds follow four."""
    random = torch.Generator().manual_seed(seed)
    members = torch.randint(groups, (rows,), generator=random)
    features = torch.randn(rows, _FEATURES, generator=random)
    features[:, :2] += members[:, None] / (groups - 1) - 0.5
    log_odds = features[:, :4] @ torch.tensor([1.2, 0.6, 1.0, -0.8]) - 0.3
    return Sample(features, (torch.rand(rows, generator=random) < log_odds.sigmoid()).float(), members)


def _draws(run: Run, keys: Mapping[str, Any], bound: Bound, groups: int) -> Iterator[dict[str, Any]]:
    """Train on one table after another as the command does, and score each model on the population."""
    rows, new_rows, count = (check_count(f"experiment.{k}", keys[k]) for k in ("rows", "new_rows", "draws"))
    # Each case has draws of its own, so that the cases' errors are independent.
    seed = hash((run.seed, groups, list(CRITERIA).index(bound.criterion))) % 2**32
    population = draw_rows(new_rows, groups, seed)
    quiet = not run.section("trainer")["progress"]
    for number in tqdm(range(1, count + 1), desc=f"{bound.criterion}, {groups} groups", disable=quiet):
        sample = draw_rows(rows, groups, seed + number)
        dataset = _as_dataset(sample, groups, number)
        confidence = read_confidence(run, dataset, bound)
        model, finisher = train(run, dataset, bound, name=None)
        assert finisher is not None
        finisher.enforce(bound)
        fitted = Sample(*(column[dataset.is_train] for column in sample))
        draw: dict[str, Any] = {
            "train_gap": _score(model, fitted, bound).gap,
            **_score(model, population, bound)._asdict(),
            "certified": None,
        }
        if confidence is not None and finisher.certify(bound, confidence):
            draw["certified"] = _score(model, population, bound)._asdict()
        yield draw


def _as_dataset(sample: Sample, groups: int, seed: int) -> Dataset:
    strata = (2 * sample.groups + sample.labels.long()).numpy()
    return Dataset(
        "made-up rows",
        *sample,
        group_names=tuple(map(str, range(groups))),
        is_train=torch.from_numpy(stratified_split(strata, _TEST_FRACTION, seed)),
        row=torch.arange(len(strata)),
        preprocessing=Preprocessing((), {}),
        label=Label("label", ("0",), ("1",)),
        sensitive=(),
        notes=(),
    )


@torch.no_grad()
def _score(model: nn.Module, sample: Sample, bound: Bound) -> Score:
    decisions = model(sample.features).squeeze(1) > 0
    names = [str(group) for group in range(int(sample.groups.max()) + 1)]
    gap = group_metrics(decisions, sample.labels, sample.groups, names).gaps[bound.criterion]
    return Score(float((decisions == sample.labels).double().mean()), gap.value if gap else 0.0)


def _summarise(draws: Sequence[Mapping[str, Any]], bound: Bound) -> dict[str, float | None]:
    gaps, certified = [draw["gap"] for draw in draws], [draw for draw in draws if draw["certified"]]
    costs = [draw["accuracy"] - draw["certified"]["accuracy"] for draw in certified]
    return {
        "met_in_training": sum(bound.allows(draw["train_gap"]) for draw in draws),
        "new_gap": mean(gaps),
        "standard_error": stdev(gaps) / len(gaps) ** 0.5 if len(gaps) > 1 else None,
        "accuracy": mean(draw["accuracy"] for draw in draws),
        "certified": len(certified),
        "wrongly_certified": sum(not bound.allows(draw["certified"]["gap"]) for draw in certified),
        "accuracy_cost": mean(costs) if costs else None,
    }
