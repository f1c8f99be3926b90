"""How the classical solver converges with and without inertia."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ihqsp.engine.atomic import atomic_path, check_writable
from ihqsp.engine.errors import InputError
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.methods import MODULES
from ihqsp.runtime.methods.ihqsp_cg import ClassicalSolver
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.simulate import psnr_db
from ihqsp.training.experiments.tables import Trial, heading, row

LABELS = {"ihqsp-cg": "ihqsp-cg, with inertia", "hqsp-cg": "hqsp-cg, without"}


def check_plot(plot: Path) -> None:
    if plot.suffix.lower().removeprefix(".") not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot draw a plot as {plot}. End its name in .png, .svg or .pdf.")
    check_writable(plot)


def plot_convergence(trial: Trial, plot: Path, iterations: int = 80) -> Iterator[str]:
    """On the trial's first slice and scan."""
    noise, views = next(trial.scans())
    sinogram = trial.cases.sinograms(views, noise)[trial.slices[0]]
    truth = trial.cases.truth[trial.slices[0]]
    projector = Projector(Scanner.paper(views), trial.threads)
    options = MethodOptions(threads=trial.threads, tolerance=0, max_iterations=iterations)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    quality, progress = figure.subplots(1, 2)
    yield from heading("method", "stops at iteration", "PSNR there, dB", f"at {iterations}, dB")
    for method, label in LABELS.items():
        solver = ClassicalSolver(projector, MODULES[method].DEFAULTS, options)
        history = [(psnr_db(one.image, truth), one.change) for one in solver.iterates(sinogram)]
        psnrs_db, changes = zip(*history, strict=True)
        tolerance = MODULES[method].DEFAULTS["tolerance"]
        stop = next(
            (i for i, change in enumerate(changes) if change <= tolerance), len(changes) - 1
        )
        counts = range(1, len(history) + 1)
        quality.plot(counts, psnrs_db, "o-", markevery=[stop], label=label)
        progress.semilogy(counts, changes, "o-", markevery=[stop])
        yield row(method, stop + 1, f"{psnrs_db[stop]:.2f}", f"{psnrs_db[-1]:.2f}")
    quality.set(xlabel="iteration", ylabel="PSNR, dB", title=f"{views} views, {noise} noise")
    progress.set(
        xlabel="iteration", ylabel="relative change", title="A dot marks the stopping rule"
    )
    quality.legend()
    with atomic_path(plot) as temporary:
        figure.savefig(temporary, dpi=90)
