"""Where finished slices gather: in memory, or on disk, as a job that a later run can finish."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.jobs.identity import job_identity
from ihqsp.runtime.jobs.plan import Plan
from ihqsp.runtime.jobs.rows import InputChangedError
from ihqsp.runtime.jobs.spool import START_AGAIN, Entry, Spool, partial_path
from ihqsp.runtime.messages import note
from ihqsp.runtime.options import Options
from ihqsp.runtime.write.formats import write_images
from ihqsp.runtime.write.images import Images
from ihqsp.runtime.write.targets import Target


class Volume:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.slices = np.empty(shape, np.float32)
        self.slices_done, self.entries = 0, list[Entry]()

    def append(self, images: Floats, entry: Entry) -> None:
        self.slices[self.slices_done :][: len(images)] = images
        self.slices_done += len(images)

    def write(self, target: Target, images: Images) -> None:
        write_images(target.path, images, target.format.name)


@contextmanager
def open_volume(plan: Plan, options: Options, what: str, target: Target | None) -> Iterator[Any]:
    """A `Volume`, or a `Spool` for an output of several blocks. `what` tells jobs apart."""
    scan, count = plan.scan, len(plan.scan.slice_numbers)
    shape = count, len(plan.region.rows), len(plan.region.columns)
    if not target or (len(plan.blocks) == 1 and not partial_path(target.path).exists()):
        yield Volume(shape)
        return
    identity = job_identity(scan, options, str(plan.placement)) | {"output": what}
    if plan.overview:  # every row has a say in every slab
        identity["input data"] = plan.reader.checksum(plan.rows, plan.views)
    with Spool(target.path, shape) as spool:
        if options.resume and not spool.is_empty():
            spool.resume(identity)
            scan.notify(note("resuming", f"resuming after {spool.slices_done} of {count} slices"))
            _require_same_data(plan, spool.entries)
        else:
            if options.resume:
                text = f"nothing of {target.path} was kept, so it starts afresh"
                scan.notify(note("nothing-to-resume", text))
            elif not spool.is_empty():
                text = f"without --resume, the unfinished {spool.path} is replaced"
                scan.notify(note("partial-replaced", text))
            spool.start(identity)
        try:
            yield spool
        except BaseException as error:
            if spool.slices_done and spool.path.exists():
                text = f"{spool.slices_done} of {count} slices are kept in {spool.path}."
                if not isinstance(error, InputChangedError):
                    text += " Run the same command with --resume to finish."
                scan.notify(note("partial-kept", text))
            raise


def _require_same_data(plan: Plan, entries: list[Entry]) -> None:
    """A file can change and keep its size and date, so the data themselves are compared."""
    for done, entry in enumerate(entries):
        plan.scan.clock.progress("compare", done / len(entries))
        views = range(*entry["views"]) if "views" in entry else None
        if plan.reader.checksum(range(*entry["rows"]), views) != entry["data"]:
            raise InputError(f"cannot resume: the input's data have changed. {START_AGAIN}")
