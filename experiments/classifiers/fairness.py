"""experiment=fairness: a classifier that meets a bound, reported beside the one that has none."""

from ..run import Run
from ..tables import Bound, Dataset, write_predictions, write_report
from .fitting import Fitted, fit
from .inputs import read_bound, read_dataset


def run(run: Run) -> None:
    bound = read_bound(run)
    dataset = read_dataset(run)
    models = {} if bound is None else {"constrained": fit(run, dataset, bound, "constrained")}
    models["unconstrained"] = fit(run, dataset, None, "unconstrained")
    if not run.is_first:
        return
    main = next(iter(models.values()))
    criterion = "demographic_parity" if bound is None else bound.criterion
    main.classifier.save(run.folder / "classifier.pt")
    write_predictions(run.folder / "predictions.csv", main.predictions)
    _write_report(run, dataset, bound, models)

    summary = main.summary(criterion)
    run.show_table(
        ["model", *(key.replace("_", " ") for key in summary)],
        [[name, *model.summary(criterion).values()] for name, model in models.items()],
        digits=".4f",
    )
    if bound is None:
        run.say(f"No bound was set. The gap shown is {criterion}.")
    else:
        run.say(f"The {criterion} bound of {bound.value:g} is met on the training rows.")
        test = main.metrics["test"].gaps[criterion] if "test" in main.metrics else None
        if test is not None:
            verdict = "met" if bound.allows(test.value) else "not met"
            run.say(f"It is {verdict} on the test rows (95% interval {test.low:.3f} to {test.high:.3f}).")
    for warning in main.warnings:
        run.say(f"Warning: {warning}")
    run.finish(
        {
            "criterion": criterion,
            "bound": bound and bound.value,
            "bound_met": bound and bound.is_met(main.metrics["train"]),
            **summary,
            "positive_label": dataset.label.positive,
            "warnings": main.warnings,
            "notes": dataset.notes,
            "models": {name: model.details() for name, model in models.items()},
        },
        {key: value for key, value in summary.items() if value is not None},
    )


def _write_report(run: Run, dataset: Dataset, bound: Bound | None, models: dict[str, Fitted]) -> None:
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
        warnings=next(iter(models.values())).warnings,
        settings={**{name: text or "none" for name, text in sections.items()}, "seed": run.seed},
    )
