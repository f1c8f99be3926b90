"""The route from a scan to its image: open, prepare, reconstruct, check, write."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ihqsp.engine.atomic import check_distinct
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.jobs.chunks import Chunks
from ihqsp.runtime.jobs.memory import Budget
from ihqsp.runtime.jobs.parts import Parts
from ihqsp.runtime.jobs.uncertainty import GROUPS
from ihqsp.runtime.jobs.view_subsets import require_directions
from ihqsp.runtime.jobs.workers import LocalWorkers, Workers
from ihqsp.runtime.messages import Notify, warn
from ihqsp.runtime.options import Options, ScanOptions, files_among
from ihqsp.runtime.profiling import start_clock
from ihqsp.runtime.result import Result, Volume
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.record import describe_model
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
    with open_workers(checked, clock, warn) as workers:
        budget = Budget(checked.memory)
        with Scan(data, checked, warn, clock) as scan:
            result = run(scan, checked, workers, target, budget)
    if checked.profile:
        clock.profile.save(checked.profile)
    return result


def run(
    scan: Scan,
    options: Options,
    workers: Workers,
    target: Target | None,
    budget: Budget,
    keeps_image: bool = True,
) -> Result:
    """From an open scan to its result. The command keeps no image, so a job never maps it."""
    step = scan.clock.step
    # Only now are the files inside a folder, or behind a link in HDF5, known.
    extras = options.uncertainty, options.report, options.record, options.profile
    check_distinct(files_among(target and target.path, *extras), scan.protected_paths)
    if options.uncertainty:
        require_directions(scan.scanner, 2 * GROUPS, "--uncertainty")
    with step("load"):
        workers.load(scan.scanner)
        model = describe_model(options, scan.scanner)
    parts = _divide(scan, options, workers, budget, target)
    if options.strength == "auto":
        options = replace(options, strength=parts.choose_strength())

    with _open_volume(scan, options, str(parts.placement), target, parts) as volume:
        findings = parts.reconstruct(volume)
        result = Result(volume.slices, scan, options, parts.placement, findings, model)
        if options.uncertainty:  # before the image is written, so that a stopped job keeps it
            _add_uncertainty(result, scan, options, parts, keeps_image)
        if target:
            with step("write"):
                volume.write(target, result.images_for(target, options, scan.notify))
        if options.report:
            parts.draw_report(options.report, volume.slices)
        if keeps_image:
            result.slices = np.asarray(volume.slices)

    result.messages = scan.messages
    if options.record:
        result.save_record(options.record)
    return result


def open_workers(options: Options, clock: Clock, notify: Notify) -> AbstractContextManager[Workers]:
    """This process, or the cluster that `scheduler` names."""
    if options.scheduler is None:
        return nullcontext(LocalWorkers(options.method_options, clock))
    from ihqsp.runtime.jobs.cluster import ClusterWorkers

    return ClusterWorkers(options.scheduler, options.method_options, clock, notify)


def _divide(
    scan: Scan, options: Options, workers: Workers, budget: Budget, target: Target | None
) -> Parts:
    """The slices of a stack are independent. Those of a cone beam share their rays."""
    if not scan.scanner.is_cone:
        return Chunks(scan, options, workers)
    from ihqsp.runtime.jobs.slabs import Slabs

    return Slabs(scan, options, workers, budget, has_file=target is not None)


def _add_uncertainty(
    result: Result, scan: Scan, options: Options, parts: Parts, keeps_image: bool
) -> None:
    """A second volume, gathered and written as the image is."""
    target = uncertainty_target(options)
    made_by = f"jackknife on {parts.placement}"  # so that it never resumes from an image's slices
    with _open_volume(scan, options, made_by, target, parts) as volume:
        parts.add_uncertainty(volume)
        if target:
            images = result.images_for(target, options, lambda _: None)
            volume.write(target, replace(images, slices=volume.slices, window=None, is_spread=True))
        if keeps_image:
            result.uncertainty = np.asarray(volume.slices)[... if scan.is_stack else 0]


def _open_volume(
    scan: Scan, options: Options, backend: str, target: Target | None, parts: Parts
) -> AbstractContextManager[Any]:
    """Finished slices gather in memory. Those of a large output go to disk, as a resumable job."""
    if target is None or not parts.is_job(target.path):
        return nullcontext(Volume(scan))
    from ihqsp.runtime.jobs.job import open_job

    return open_job(scan, options, backend, target, parts)
