"""The work of `ihqsp-infer`, once its targets are settled."""

import argparse
from contextlib import ExitStack
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

from ihqsp.engine.atomic import check_distinct
from ihqsp.engine.errors import InputError
from ihqsp.runtime.checks.spot_check import Sample
from ihqsp.runtime.commands.console import BAD_INPUT, SUCCESS, notify
from ihqsp.runtime.commands.options import named_files, settings_from
from ihqsp.runtime.commands.scan_options import scan_options_from
from ihqsp.runtime.jobs.job import Job, Output
from ihqsp.runtime.profiling import Recorder
from ihqsp.runtime.scan import Scan, open_scan
from ihqsp.runtime.workers import LocalWorkers, Workers
from ihqsp.runtime.write.targets import Target

if TYPE_CHECKING:
    from ihqsp.runtime.jobs.ledger import Ledger


def reconstruct_files(args: argparse.Namespace, targets: list[Target], recorder: Recorder) -> int:
    with ExitStack() as resources:
        workers: Workers
        if args.scheduler is None:
            workers = LocalWorkers(settings_from(args), recorder)
        else:
            with recorder.step("connect"):
                from ihqsp.runtime.jobs.cluster import ClusterWorkers

                cluster = ClusterWorkers(args.scheduler, settings_from(args), recorder, notify)
                workers = resources.enter_context(cluster)
        run = _Run(args, workers, recorder)
        failed = 0
        if len(targets) == 1:
            run.reconstruct(targets[0])
        else:
            failed = run.reconstruct_each(targets)
    if args.profile and failed < len(targets):
        recorder.profile.save(args.profile)
        print(f"{recorder.profile}\nwrote {args.profile}: open it in Perfetto")
    return BAD_INPUT if failed else SUCCESS


class _Run:
    def __init__(self, args: argparse.Namespace, workers: Workers, recorder: Recorder) -> None:
        self._args, self._workers, self._recorder = args, workers, recorder
        self._started_s = 0.0
        self._prefix = ""

    def reconstruct_each(self, targets: list[Target]) -> int:
        """One bad file does not lose the others. Returns how many failed."""
        from ihqsp.runtime.jobs.ledger import Ledger
        from ihqsp.runtime.jobs.spool import partial_path

        ledger = Ledger(targets[0].path, self._args.resume)
        failed = 0
        for target in targets:
            self._prefix = f"{target.source}: "
            try:
                self.reconstruct(target, ledger)
            except InputError as error:
                self._notify(f"error: {error}")
                failed += 1
            self._started_s = self._recorder.elapsed_s
        if failed:
            notify(f"error: {failed} of {len(targets)} inputs failed")
        if not any(partial_path(target.path).exists() for target in targets):
            ledger.discard()  # otherwise, as after a full disk, --resume is still to come
        return failed

    def reconstruct(self, target: Target, ledger: "Ledger | None" = None) -> None:
        args, step = self._args, self._recorder.step
        window = tuple(args.window) if args.window else None
        output = Output(target.path, target.format, args.water, window, args.slice_spacing)
        with step("read"):
            opened = open_scan(target.source, scan_options_from(args), self._notify)
        with opened as scan:
            # Only now are the files inside a folder, or behind a link in HDF5, known.
            check_distinct(named_files(target.path, args.report, args.profile), scan.source_paths)
            with step("load"):
                backend = self._workers.load(scan.scanner)
            written_as = astuple(output)[1:]  # all but the path, which may be spelled another way
            entry = ledger and [self._identity(scan, backend), written_as]
            if ledger and ledger.has(entry, target.path):
                print(f"kept {target.path}: it was already finished")
                return
            job = Job(scan, output, self._workers, self._recorder, self._notify, args.threads)
            sample = job.run(lambda: self._identity(scan, backend), args.resume)
            if ledger:
                ledger.add(entry, target.path)
            print(f"wrote {target.path}: {self._summary(scan, job, sample, backend)}", flush=True)
            if args.report:
                self._report(scan, sample)

    def _report(self, scan: Scan, sample: Sample) -> None:
        path, threads = self._args.report, self._args.threads
        assert sample.image is not None  # checking its fit made one
        with self._recorder.step("report"):
            from ihqsp.runtime.write.report import write_report

            write_report(
                path, scan.scanner, sample.sinogram, sample.image, scan.added_cells, threads
            )
        print(f"wrote {path}")

    def _notify(self, message: str) -> None:
        notify(self._prefix + message)

    def _identity(self, scan: Scan, backend: str) -> dict[str, Any]:
        from ihqsp.runtime.jobs.identity import job_identity

        return job_identity(scan, scan_options_from(self._args), settings_from(self._args), backend)

    def _summary(self, scan: Scan, job: Job, sample: Sample, backend: str) -> str:
        size = scan.output_scanner.image_size
        shape = f"{size} x {size} pixels of {scan.output_scanner.pixel_mm:.4g} mm"
        residual = f"data residual {sample.residual:.2%}"
        if scan.slice_count > 1:
            blank = f" ({len(job.unusable)} blank)" if job.unusable else ""
            shape = f"{scan.slice_count} slices{blank}, {shape}"
            residual += f" (slice {sample.number})"
        method = self._args.model.name if self._args.model else self._args.method
        place = " cluster" if self._args.scheduler else ""
        seconds = self._recorder.elapsed_s - self._started_s
        return f"{shape}, {method} on {backend}{place}, {seconds:.2f} s, {residual}"
