"""The benchmark's loss curves."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from .contenders import TITLES, TUNED
from .results import Result

_COLORS = dict(zip(TITLES, ["black", "C3", "C1", "C7", "C2", "C4", "C0"], strict=True))


def draw_curves(results: Mapping[str, Result], split: str) -> Figure:
    """Each task's mean loss over seeds, on the scale of the excess, where tuned Adam ends at 0."""
    columns = 4 if len(results) > 3 else 3
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(3 * columns, 2.5 * rows + 0.9), layout="constrained")
    for position, (name, result) in enumerate(results.items(), 1):
        axes, tuned = figure.add_subplot(rows, columns, position), result.loss(TUNED, split)
        gain = result.first_loss(split) - tuned
        for contender, histories in result.runs.items():
            steps = [record["step"] for record in histories[0]]
            losses = np.mean([[record[split] for record in history] for history in histories], axis=0)
            width = 2 if contender in (TUNED, "localmo") else 1
            axes.plot(
                steps, (losses - tuned) / gain, color=_COLORS[contender], lw=width, label=TITLES[contender]
            )
        axes.set_yscale("symlog", linthresh=0.02)
        axes.set_yticks([-0.1, -0.02, 0, 0.02, 0.1, 1], ["-0.1", "-0.02", "0", "0.02", "0.1", "1"])
        axes.set(title=name + " (set aside)" * result.set_aside, ylim=(-0.1, 1.2))
        axes.grid(alpha=0.3)
    figure.supxlabel("Step")
    figure.supylabel(f"Excess {'training' if split == 'train' else 'held-out'} loss")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
