"""experiment=fairness: a classifier that meets a bound, reported beside the one that has none."""

from torch_localmo._tabular.reporting.verdict import baseline_accuracy, judge

from ..run import Run
from ..tables import Bound, Dataset, write_predictions, write_report
from .fitting import Fitted, fit, read_confidence
from .inputs import read_bound, read_dataset


def run(run: Run) -> None:
    bound = read_bound(run)
    dataset = read_dataset(run)
    confidence = read_confidence(run, dataset, bound)
    models = {} if bound is None else {"constrained": fit(run, dataset, bound, "constrained", confidence)}
    models["unconstrained"] = fit(run, dataset, None, "unconstrained")
    if not run.is_first:
        return
    main = next(iter(models.values()))
    criterion = "demographic_parity" if bound is None else bound.criterion
    main.classifier.save(run.folder / "classifier.pt")
    write_predictions(run.folder / "predictions.csv", main.predictions)
    _write_report(run, dataset, bound, models)

    summary = main.summary(criterion)
    _say_verdict(run, dataset, bound, models)
    run.finish(
        {
            "criterion": criterion,
            "bound": bound and bound.value,
            "bound_met": bound and bound.is_met(main.metrics["train"]),
            **main.certification(),
            **summary,
            "baseline_accuracy": baseline_accuracy(dataset),
            "positive_label": dataset.label.positive,
            "warnings": main.warnings,
            "notes": dataset.notes,
            "models": {name: model.details() for name, model in models.items()},
        },
        {key: value for key, value in summary.items() if value is not None},
    )


def _say_verdict(run: Run, dataset: Dataset, bound: Bound | None, models: dict[str, Fitted]) -> None:
    main = next(iter(models.values()))
    verdict = judge(dataset, main.metrics, bound, main.certificate)
    run.say("\n".join(["", verdict.headline, *verdict.reasons, verdict.accuracy]))
    criterion = "demographic_parity" if bound is None else bound.criterion
    measure = "ratio" if bound is not None and bound.is_floor else "gap"
    run.show_table(
        ["model", *(key.replace("_", " ").replace("gap", measure) for key in main.summary(criterion))],
        [[name, *model.summary(criterion).values()] for name, model in models.items()],
        digits=".4f",
    )
    if bound is not None:
        run.say(f"The {criterion} bound of {bound.value:g} is met on the training rows.")
    run.say('"Unconstrained" is the model trained with no fairness bound.')
    for warning in *dataset.warnings, *main.warnings:
        run.say(f"Warning: {warning}")
    run.say(f"The report is {run.folder / 'report.html'}")


def _write_report(run: Run, dataset: Dataset, bound: Bound | None, models: dict[str, Fitted]) -> None:
    main = next(iter(models.values()))
    sections = {
        name: ", ".join(f"{key}={value}" for key, value in run.section(name).items() if value is not None)
        for name in ("model", "constraint", "optimizer")
    }
    write_report(
        run.folder / "report.html",
        dataset,
        unconstrained=models["unconstrained"].metrics,
        constrained=None if bound is None else models["constrained"].metrics,
        bound=bound,
        certificate=main.certificate,
        warnings=main.warnings,
        settings={**{name: text or "none" for name, text in sections.items()}, "seed": run.seed},
    )
