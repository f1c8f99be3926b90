"""RTK's iterative reconstructions, as curves of quality against time.

All use its default pair: Joseph's projector and the voxel-based back-projector, which is faster
than its Joseph one.
"""

import time
from collections.abc import Callable
from typing import Any

import itk
from itk import RTK

from benchmarks.cone.case import Case, psnr_db
from benchmarks.cone.rtk import IMAGE, Rtk, output_of, to_array

Settings = dict[str, float]
Report = Callable[[Any], None]  # is given the volume after each iteration


def _run(solver: Any, report: Report) -> None:
    solver.AddObserver(itk.IterationEvent(), lambda: report(solver.GetOutput()))
    solver.Update()
    solver.RemoveAllObservers()


def _cg(rtk: Rtk, start: Any, projections: Any, settings: Settings, report: Report) -> None:
    solver = RTK.ConjugateGradientConeBeamReconstructionFilter[IMAGE].New()
    solver.SetNumberOfIterations(int(settings["iterations"]))
    solver.SetGamma(settings["gamma"])
    _run(rtk.connect(solver, start, projections), report)


def _cg_tv(rtk: Rtk, start: Any, projections: Any, settings: Settings, report: Report) -> None:
    solver = RTK.RegularizedConjugateGradientConeBeamReconstructionFilter[IMAGE].New()
    solver.SetInputVolume(start)
    solver.SetInputProjectionStack(projections)
    solver.SetGeometry(rtk.geometry)
    solver.SetMainLoop_iterations(int(settings["iterations"]))
    solver.SetCG_iterations(int(settings["cg_iterations"]))
    solver.SetGammaTV(settings["gamma_tv"])
    _run(solver, report)


def _admm_tv(rtk: Rtk, start: Any, projections: Any, settings: Settings, report: Report) -> None:
    solver = RTK.ADMMTotalVariationConeBeamReconstructionFilter[IMAGE].New()
    solver.SetAL_iterations(int(settings["iterations"]))
    solver.SetCG_iterations(int(settings["cg_iterations"]))
    solver.SetAlpha(settings["alpha"])
    solver.SetBeta(settings["beta"])
    # It may release its input, and then expects a filter to supply it again.
    copier = itk.CastImageFilter[IMAGE, IMAGE].New(Input=projections, InPlace=False)
    _run(rtk.connect(solver, start, copier.GetOutput()), report)


def _sart_tv(rtk: Rtk, start: Any, projections: Any, settings: Settings, report: Report) -> None:
    """RTK has no such solver, so two of its filters take turns."""
    volume, gradient = start, itk.Image[itk.CovariantVector[itk.F, 3], 3]
    for _ in range(int(settings["iterations"])):
        sart = RTK.SARTConeBeamReconstructionFilter[IMAGE, IMAGE].New()
        sart.SetNumberOfIterations(1)
        sart.SetNumberOfProjectionsPerSubset(int(settings["views_per_subset"]))
        sart.SetLambda(settings["relaxation"])
        sart.SetEnforcePositivity(True)
        denoiser = RTK.TotalVariationDenoisingBPDQImageFilter[IMAGE, gradient].New()
        denoiser.SetInput(output_of(rtk.connect(sart, volume, projections)))
        denoiser.SetNumberOfIterations(10)
        denoiser.SetGamma(settings["gamma_tv"])
        volume = output_of(denoiser)
        report(volume)


SOLVERS = {"CG, Laplacian": _cg, "CG and TV": _cg_tv, "ADMM, TV": _admm_tv, "SART and TV": _sart_tv}
# The best of two to five trials each, on the tuning slab of a validation patient. The iterations
# are few, so that the whole benchmark stays short.
SETTINGS: dict[str, Settings] = {
    "CG, Laplacian": {"from_fdk": False, "iterations": 14, "gamma": 200},
    "CG and TV": {"from_fdk": True, "iterations": 4, "cg_iterations": 3, "gamma_tv": 1e-3},
    "ADMM, TV": {"from_fdk": True, "iterations": 4, "cg_iterations": 3, "alpha": 2, "beta": 300},
    "SART and TV": {
        "from_fdk": True,
        "iterations": 9,
        "views_per_subset": 4,
        "relaxation": 1.4,
        "gamma_tv": 8e-4,
    },
}
WEIGHTS = ("gamma", "gamma_tv", "alpha", "beta")


def curve(
    name: str, settings: Settings, case: Case, scored: slice = slice(None)
) -> list[tuple[float, float]]:
    """Seconds and dB after each iteration. The time of scoring is left out."""
    # RTK's rays stop at the centres of the outer slices, so it gets one more at each end.
    rtk = Rtk(case.scanner.replace(image_slices=len(case.truth) + 2))
    projections, points = rtk.projections(case.projections), []
    start_s = time.perf_counter()

    def report(volume: Any) -> None:
        nonlocal start_s
        paused_s = time.perf_counter()
        points.append(
            (paused_s - start_s, psnr_db(to_array(volume)[1:-1][scored], case.truth[scored]))
        )
        start_s += time.perf_counter() - paused_s

    start = rtk.fdk(projections, "hann") if settings["from_fdk"] else rtk.volume()
    SOLVERS[name](rtk, start, projections, settings, report)
    return points
