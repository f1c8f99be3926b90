"""Gathers what `--report` draws."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.runtime.draw.cuts import cuts_of
from ihqsp.runtime.draw.report import write_report, write_volume_report
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.residual_check import ResidualCheck
from ihqsp.runtime.jobs.uncertainty import standard_error
from ihqsp.runtime.write.images import Slices


def draw_report(
    path: Path,
    plan: Plan,
    check: ResidualCheck,
    slices: Slices,
    residual: float,
    threads: int | None,
) -> None:
    scan, overview = plan.scan, plan.overview
    if not overview:
        data, (image,) = check.strongest_slice()
        image = data.metal.added_to(image.copy()) if data.metal else image
        with scan.clock.following("report"):
            drawn = data.projections[0], image, standard_error(plan.workers, data, 1)[0]
        with scan.clock.step("report"):
            write_report(path, scan.scanner, *drawn, scan.added_cells, threads)
        return
    sample = plan.sample()
    middle = len(sample.numbers) // 2
    with scan.clock.following("report"):
        spread = standard_error(plan.workers, plan.read(sample), plan.most_in_flight)
    spread = plan.keep(sample, spread)[middle].copy()
    with scan.clock.step("report"):
        result = cuts_of(slices, scan.slice_numbers, sample.numbers[middle])
    fdk = cuts_of(_fdk_slices(plan, threads), scan.slice_numbers, *result.at)
    with scan.clock.step("report"):
        frame = plan.measured(overview.frame)
        misfit = np.array([check.first_view.get(row, frame[0] * np.nan) for row in overview.rows])
        write_volume_report(path, scan.output_scanner, result, fdk, frame, misfit, residual, spread)


def _fdk_slices(plan: Plan, threads: int | None) -> Iterator[Floats]:
    for slab in plan.blocks:
        slab, volume = slab.within(range(min(slab.numbers), max(slab.numbers) + 1)), None
        if slab.rows:
            scanner, projections, *_ = plan.read(slab)
            with plan.scan.clock.step("report"):
                volume = Projector(scanner, threads).fbp(projections)
        yield from plan.keep(slab, volume)
