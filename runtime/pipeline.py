"""The route from a scan to its image. `_fill` is its loop: read, correct, solve, check, write."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ihqsp.engine.atomic import check_distinct
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.clock import Clock, Progress
from ihqsp.runtime.jobs.blocks import Block, blocks_after
from ihqsp.runtime.jobs.box import solve_boxes
from ihqsp.runtime.jobs.budget import Budget
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.residual_check import ResidualCheck
from ihqsp.runtime.jobs.rows import Stamps, stamps_of
from ihqsp.runtime.jobs.spool import Spool
from ihqsp.runtime.jobs.strength import choose_strength
from ihqsp.runtime.jobs.uncertainty import GROUPS, standard_error
from ihqsp.runtime.jobs.view_subsets import require_directions
from ihqsp.runtime.jobs.volume import open_volume
from ihqsp.runtime.jobs.workers import BlockScan, LocalWorkers, Solved, Workers
from ihqsp.runtime.messages import Message, Notify, warn
from ihqsp.runtime.options import Options, ScanOptions, files_among
from ihqsp.runtime.progress import ProgressDisplay
from ihqsp.runtime.read.raw_scan import RawScan
from ihqsp.runtime.result import Result
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.record import describe_model
from ihqsp.runtime.write.targets import Target, check_extra, claim, plan_targets, uncertainty_target

if TYPE_CHECKING:
    from ihqsp.runtime.jobs.sweep import Sweep

Observer = Callable[[Block, BlockScan, Floats], object]  # is given each block as it is solved


def open_scan(data: Any, *, progress: Progress | None = None, **options: Any) -> Scan:
    """Open a file, folder or array, and settle its geometry. Slices are prepared when indexed.

    The options are the reading, geometry and preparation flags of `ihqsp-infer`, with underscores.
    """
    with shown_progress(progress) as shown:
        return Scan(data, ScanOptions.from_keywords(options), warn, Clock(shown))


@overload
def reconstruct(
    data: Any, *, sweep: str, progress: Progress | None = None, **options: Any
) -> "Sweep": ...
@overload
def reconstruct(data: Any, *, progress: Progress | None = None, **options: Any) -> Result: ...
def reconstruct(data: Any, *, progress: Progress | None = None, **options: Any) -> Any:
    """Do all that `ihqsp-infer` does, for a file, folder or array.

    The options are the command's flags, with underscores. Without `output`, no image is written.
    `progress` is given each long step's name and the share done, in place of a bar on stderr.
    What it raises stops the job. `data` may also be a tensor, or a masked array.
    `--lambda` is `lam`. `scanner` also takes a `Scanner` or a dictionary, `flat`, `dark` and
    `angles` arrays, and `slices` a number, slice or list. With `sweep`, it returns a `Sweep`.
    """
    checked = Options.from_keywords(options)
    with shown_progress(progress) as shown:
        clock = Clock(shown, checked.profile is not None)
        if checked.sweep:
            return run_sweep(data, checked, lambda _: None, clock)
        (target,) = plan_targets([data], checked)
        with open_workers(checked, clock, warn) as workers:
            return run_job(data, checked, workers, target, clock)


def run_job(
    data: Any,
    options: Options,
    workers: Workers,
    target: Target | None,
    clock: Clock,
    messages: Iterable[Message] = (),
) -> Result:
    """For Python's callers. The `messages` become the scan's."""
    with open_job(data, options, workers, target, warn, clock) as (scan, make_plan):
        for message in messages:
            scan.notify(message)
        result = run(make_plan(), options, target)
    if options.profile:
        clock.profile.save(options.profile)
    return result


def run_sweep(data: Any, options: Options, say: Notify, clock: Clock) -> "Sweep":
    """Of the middle one of the chosen slices. `say` gets only the notes on the first value."""
    from ihqsp.runtime.jobs.sweep import Sweep, variants_of

    variants, results, number = variants_of(options), dict[str, Result](), None
    plan_targets([data], next(iter(variants.values())))
    if options.output:
        check_extra(
            "--sweep", Path(options.output), ".png", files_among(data) + options.input_files
        )
    for caption, variant in variants.items():
        clock.progress("sweep", len(results) / len(variants))
        if number is None or caption.startswith(("bin", "crop")):  # which renumber the slices
            with Scan(data, variant, lambda _: None, Clock()) as scan:
                number = scan.slice_numbers[len(scan.slice_numbers) // 2]
        variant, quiet = replace(variant, slices=str(number)), Clock()
        with (
            open_workers(variant, quiet, say) as workers,
            open_job(data, variant, workers, None, lambda _: None, quiet) as (_, make_plan),
        ):
            results[caption] = run(make_plan(), variant, None)
    clock.progress("sweep", 1.0)
    first, *others = (result.image for result in results.values())
    if others and all(np.array_equal(first, one) for one in others):
        raise InputError(
            f"every value of --sweep {options.sweep} gives the same image. Leave out any flag that "
            "overrides it, as --center does center_offset_cells"
        )
    for message in next(iter(results.values())).messages:
        if not message.is_warning:
            say(message)
    sweep = Sweep(results, options)
    if options.output:
        sweep.save(options.output)
    return sweep


def shown_progress(progress: Progress | None) -> AbstractContextManager[Progress]:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (step, share), got {progress!r:.80}")
    return closing(ProgressDisplay()) if progress is None else nullcontext(progress)


def open_workers(options: Options, clock: Clock, notify: Notify) -> AbstractContextManager[Workers]:
    """This process, or the cluster that `scheduler` names."""
    if options.scheduler is None:
        return nullcontext(LocalWorkers(options.method_options, clock))
    from ihqsp.runtime.jobs.cluster import ClusterWorkers

    return ClusterWorkers(options.scheduler, options.method_options, clock, notify)


@contextmanager
def open_job(
    data: Any, options: Options, workers: Workers, target: Target | None, say: Notify, clock: Clock
) -> Iterator[tuple[Scan, Callable[[], Plan]]]:
    """The open scan, and what plans its blocks. Whatever can be refused unread is refused first."""
    budget, stamps = Budget(options, workers, has_file=target is not None), Stamps()

    def admit(raw: RawScan) -> None:
        # Only now are the files inside a folder, or behind a link in HDF5, known.
        extras = options.uncertainty, options.report, options.profile, options.record
        check_distinct(files_among(target and target.path, *extras), raw.protected_paths)
        # An array may be a map of a file. This may be called again, and the first stamps count.
        stamps.update(
            stamps_of([*raw.paths, *files_among(getattr(data, "filename", None))]) | stamps
        )
        budget.admit(raw.scanner, raw.slices)

    with ExitStack() as held:
        for path in files_among(target and target.path, options.uncertainty):
            held.enter_context(claim(path))
        scan = held.enter_context(Scan(data, options, say, clock, admit))
        if options.uncertainty:
            require_directions(scan.scanner, 2 * GROUPS, "--uncertainty")
        yield scan, lambda: Plan(scan, budget, stamps)


def run(
    plan: Plan,
    options: Options,
    target: Target | None,
    keeps_image: bool = True,
    observe: Observer | None = None,
) -> Result:
    """The command keeps no image, so a job on disk never maps it."""
    scan = plan.scan
    with scan.clock.step("load"):
        model = describe_model(options, scan.scanner)
    if options.strength == "auto":
        options = replace(options, strength=choose_strength(plan, options.threads))
        plan.workers = plan.workers.with_options(strength=options.strength)
    check = ResidualCheck(plan, options)
    with open_volume(plan, options, "image", target) as volume:
        solve = partial(plan.workers.solve, most_at_once=plan.most_in_flight)
        if any(block.box for block in plan.blocks):
            solve = partial(solve_boxes, plan.workers, options)
        _fill(volume, plan, "reconstruct", solve, check, observe)
        if not plan.overview:  # which has read every row already
            scan.report_repairs()
        if check.is_all_blank and isinstance(volume, Spool):
            volume.discard()
        with scan.clock.step("check"):
            findings = check.finish()
        if plan.metal:
            scan.notify(plan.metal.message)
        result = Result(volume.slices, scan, options, plan.placement, findings, model)
        if options.uncertainty:  # before the image is written, so that a stopped job keeps it
            _add_uncertainty(result, plan, options, keeps_image)
        result.messages = scan.messages
        if target:
            with scan.clock.step("write"):
                images = result.images_for(target, options, scan.notify)
                volume.write(
                    target, replace(images, progress=partial(scan.clock.progress, "write"))
                )
        if options.report:
            from ihqsp.runtime.jobs.report import draw_report  # loads Pillow

            draw_report(
                options.report, plan, check, volume.slices, result.residual, options.threads
            )
        if keeps_image:
            result.slices = np.asarray(volume.slices)
    result.messages = scan.messages
    if options.record:
        result.save_record(options.record)
    return result


def _fill(
    volume: Any,
    plan: Plan,
    step: str,
    solve: Callable[[Iterable[BlockScan]], Solved],
    check: ResidualCheck | None = None,
    observe: Observer | None = None,
) -> None:
    """Append every slice that is not done. No array outlives its block, to leave the next room."""
    clock, total = plan.scan.clock, len(plan.scan.slice_numbers)
    for entry in volume.entries:
        if check and entry["check"]:
            check.take(entry["check"])
    blocks = blocks_after(plan.blocks, volume.slices_done)
    solved = solve(plan.read(block) for block in blocks if block.rows)
    for block in blocks:
        start, stop = volume.slices_done / total, (volume.slices_done + len(block.numbers)) / total
        slices = found = None
        if block.rows:
            with clock.following(step, start, stop):
                data, slices = next(solved)
            with clock.step("check"):
                found = check and check.see(block, data, slices)
            if observe:
                observe(block, data, slices)
            slices = data.metal.added_to(slices.copy()) if check and data.metal else slices
            del data
        rows = block.rows.start, block.rows.stop
        with clock.step("write"):
            checksum = plan.reader.checksum(block.rows, block.views)
            entry = {"rows": rows, "data": checksum, "check": found}
            entry |= {"views": (block.views.start, block.views.stop)} if block.views else {}
            volume.append(plan.keep(block, slices), entry)
    plan.reader.require_unchanged()
    clock.progress(step, 1.0)


def _add_uncertainty(result: Result, plan: Plan, options: Options, keeps_image: bool) -> None:
    """A second volume, gathered and written as the image is."""

    def jackknife(block: BlockScan) -> tuple[BlockScan, Floats]:
        return block, standard_error(plan.workers, block, plan.most_in_flight)

    target = uncertainty_target(options)
    with open_volume(plan, options, "uncertainty", target) as volume:
        _fill(volume, plan, "uncertainty", partial(map, jackknife))
        if target:
            images = result.images_for(target, options, lambda _: None)
            volume.write(target, replace(images, slices=volume.slices, window=None, is_spread=True))
        if keeps_image:
            result.uncertainty = np.asarray(volume.slices)[... if plan.scan.is_stack else 0]
