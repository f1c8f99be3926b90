"""The picture of an adaptation: the held-back images, and the error against the views."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ihqsp.adaptation.scores import FBP, NEW, OLD, Scores
from ihqsp.engine.atomic import atomic_path
from ihqsp.runtime.write.images import Images


def draw_scores(path: Path, scores: Scores) -> None:
    figure = Figure(figsize=(14, 8), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    pictures, plot = map(figure.add_subfigure, (grid[0], grid[1]))
    dense = [*scores.pictures.values()][-1]
    black, white = Images(np.asarray(dense[None]), 1, 1).display_window()
    at_sparse = scores.errors[scores.sparse_views]
    for axes, (name, image) in zip(pictures.subplots(1, 4), scores.pictures.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=black, vmax=white, interpolation="nearest")
        axes.set_title(f"{name}: {at_sparse[name]:.2%}" if name in at_sparse else name)
        axes.set_axis_off()
    axes, views = plot.subplots(), sorted(scores.errors)
    for name in FBP, OLD, NEW:
        axes.loglog(views, [100 * scores.errors[count][name] for count in views], "o-", label=name)
    axes.axvline(scores.sparse_views, color="grey", linestyle=":")
    axes.set(xlabel="views", ylabel="error against the other views, %")
    axes.set_xticks(views, [*map(str, views)])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.set_yticks([], minor=True)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
