"""The route from a scan to its image: open, prepare, reconstruct, check, write."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ihqsp.engine.atomic import check_distinct
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.checks.spot_check import Sample, SpotCheck
from ihqsp.runtime.clock import Clock, start_clock
from ihqsp.runtime.messages import Notify, warn
from ihqsp.runtime.options import Options, ScanOptions, files_among
from ihqsp.runtime.result import Result, Volume
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.strength import choose_strength
from ihqsp.runtime.uncertainty import GROUPS, uncertainty_maps
from ihqsp.runtime.view_subsets import require_directions
from ihqsp.runtime.workers import LocalWorkers, Workers, slices_per_chunk
from ihqsp.runtime.write.targets import Target, plan_targets, uncertainty_target


def open_scan(data: Any, **options: Any) -> Scan:
    """Open a file, folder or array, and settle its geometry. Slices are prepared when indexed.

    The options are the reading, geometry and preparation flags of `ihqsp-infer`, with underscores.
    """
    return Scan(data, ScanOptions.from_keywords(options), warn, Clock())


def reconstruct(data: Any, **options: Any) -> Result:
    """Do all that `ihqsp-infer` does, for a file, folder or array.

    The options are the command's flags, with underscores. Without `output`, no image is written.
    """
    checked = Options.from_keywords(options)
    clock = start_clock(checked.profile is not None)
    (target,) = plan_targets([data], checked)
    with open_workers(checked, clock, warn) as workers, Scan(data, checked, warn, clock) as scan:
        result = run(scan, checked, workers, target)
    if checked.profile:
        clock.profile.save(checked.profile)
    return result


def run(
    scan: Scan, options: Options, workers: Workers, target: Target | None, keeps_image: bool = True
) -> Result:
    """From an open scan to its result. The command keeps no image, so a job never maps it."""
    step = scan.clock.step
    # Only now are the files inside a folder, or behind a link in HDF5, known.
    extras = options.uncertainty, options.report, options.profile
    check_distinct(files_among(target and target.path, *extras), scan.source_paths)
    if options.uncertainty:
        require_directions(scan.scanner, 2 * GROUPS, "--uncertainty")
    if options.strength == "auto":
        options = replace(options, strength=choose_strength(scan, workers, options.threads))
        workers = workers.with_strength(options.strength)
    with step("load"):
        backend = workers.load(scan.scanner)
    check = SpotCheck(scan, workers, options)

    with _open_volume(scan, options, backend, target, check) as volume:
        for sinograms, images in workers.map(scan.scanner, _chunks(scan, volume.slices_done)):
            with step("check"):
                check.see(sinograms, images)
            with step("write"):
                volume.append(sinograms, scan.crop(images))
        scan.report_repairs()
        with step("check"):
            sample = check.finish()
        result = Result(volume.slices, scan, options, backend, sample, check.blank_slices)
        if options.uncertainty:  # before the image is written, so that a stopped job keeps it
            _add_uncertainty(result, scan, options, workers, keeps_image)
        if target:
            with step("write"):
                volume.write(target, result.images_for(target, options, scan.notify))
        if keeps_image:
            result.slices = np.asarray(volume.slices)

    if options.report:
        _draw_report(options.report, sample, scan, workers, options.threads)
    result.messages = scan.messages
    return result


def open_workers(options: Options, clock: Clock, notify: Notify) -> AbstractContextManager[Workers]:
    """This process, or the cluster that `scheduler` names."""
    if options.scheduler is None:
        return nullcontext(LocalWorkers(options.method_options, clock))
    from ihqsp.runtime.jobs.cluster import ClusterWorkers

    return ClusterWorkers(options.scheduler, options.method_options, clock, notify)


def _chunks(scan: Scan, first: int) -> Iterator[Floats]:
    todo, size = range(first, len(scan)), slices_per_chunk(scan.scanner)
    return (scan.prepare(todo[start : start + size]) for start in range(0, len(todo), size))


def _add_uncertainty(
    result: Result, scan: Scan, options: Options, workers: Workers, keeps_image: bool
) -> None:
    """A second volume, gathered and written as the image is."""
    target, check = uncertainty_target(options), SpotCheck(scan, workers, options)
    made_by = f"jackknife on {result.backend}"  # so that it never resumes from an image's slices
    with _open_volume(scan, options, made_by, target, check) as volume:
        for sinograms in _chunks(scan, volume.slices_done):
            volume.append(sinograms, scan.crop(uncertainty_maps(workers, scan.scanner, sinograms)))
        if target:
            images = result.images_for(target, options, lambda _: None)
            volume.write(target, replace(images, slices=volume.slices, window=None, is_spread=True))
        if keeps_image:
            result.uncertainty = np.asarray(volume.slices)[... if scan.is_stack else 0]


def _draw_report(
    path: Path, sample: Sample, scan: Scan, workers: Workers, threads: int | None
) -> None:
    (spread,) = uncertainty_maps(workers, scan.scanner, sample.sinogram[None])
    with scan.clock.step("report"):
        from ihqsp.runtime.write.report import write_report  # loads Pillow

        drawn = sample.sinogram, sample.image, spread
        write_report(path, scan.scanner, *drawn, scan.added_cells, threads)


def _open_volume(
    scan: Scan, options: Options, backend: str, target: Target | None, check: SpotCheck
) -> AbstractContextManager[Any]:
    """Finished slices gather in memory. Those of a large output go to disk, as a resumable job."""
    if target is None or len(scan) <= slices_per_chunk(scan.scanner):
        return nullcontext(Volume(scan))
    from ihqsp.runtime.jobs.job import open_job

    return open_job(scan, options, backend, target, check)
