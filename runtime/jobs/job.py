"""A volume that is built on disk, a part at a time, and that a later run can finish."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ihqsp.engine.kernels import Floats
from ihqsp.runtime.jobs.identity import job_identity
from ihqsp.runtime.jobs.parts import Parts
from ihqsp.runtime.jobs.spool import Spool
from ihqsp.runtime.options import Options
from ihqsp.runtime.scan import Scan
from ihqsp.runtime.write.formats import npy, write_images
from ihqsp.runtime.write.images import Images
from ihqsp.runtime.write.targets import Target


class Job:
    """Stands in for `result.Volume`."""

    def __init__(self, spool: Spool, progress: Any) -> None:
        self.slices, self.slices_done, self._progress = spool, spool.slices_done, progress

    def append(self, sinograms: Floats, images: Floats) -> None:
        self.slices.append(sinograms, images)
        self._progress.update(len(images))
        if self.slices.slices_done == self.slices.shape[0]:
            self._progress.close()

    def write(self, target: Target, images: Images) -> None:
        if target.format.name == "npy" and images.water_per_mm is None:
            self.slices.become_npy(npy.trailer(images))
        else:
            write_images(target.path, images, target.format.name)
        self.slices.discard()


@contextmanager
def open_job(
    scan: Scan, options: Options, backend: str, target: Target, parts: Parts
) -> Iterator[Job]:
    identity, count = job_identity(scan, options, backend) | parts.identity, len(scan.slice_numbers)
    with Spool(target.path, (count, *scan.output_scanner.image_shape[-2:])) as spool:
        if options.resume and not spool.is_empty():
            checksums = spool.resume(identity)
            scan.notify(f"resuming after {spool.slices_done} of {count} slices")
            parts.replay(spool, checksums)
        else:
            if options.resume:
                scan.notify(f"nothing of {target.path} was kept, so it starts afresh")
            elif not spool.is_empty():
                scan.notify(f"without --resume, the unfinished {spool.path} is replaced")
            spool.start(identity)
        interval_s = 0.2 if sys.stderr.isatty() else 10  # a log needs few updates
        counts = {"total": count, "initial": spool.slices_done, "unit": "slice"}
        try:
            with tqdm(desc=target.path.name, mininterval=interval_s, **counts) as progress:
                yield Job(spool, progress)
        except BaseException:
            if parts.is_all_blank:
                spool.discard()
            if spool.slices_done and spool.path.exists():
                scan.notify(
                    f"{spool.slices_done} of {count} slices are kept in {spool.path}. "
                    "Run the same command with --resume to finish."
                )
            raise
