"""Lets a native run report its progress, and be stopped by a signal or by a callback.

Python runs a signal's handler only between its own instructions. So the kernels call back ten
times a second, on the thread that started them. What that call raises cancels the run.
"""

import atexit
import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from ihqsp.engine import progress
from ihqsp.engine.native import load_kernels

Result = TypeVar("Result")
_WORK_PER_SLICE = 1 << 24
_Poll = ctypes.CFUNCTYPE(None, ctypes.py_object)
# ctypes swallows what a callback raises, and a function would meet the signal before its `try`.
# A generator resumes inside one.
_RESUME = _Poll(next)


class _Watch(ctypes.Structure):
    """The ihqsp_watch of engine/core/kernels.h."""

    _fields_ = (
        ("poll", _Poll),
        ("context", ctypes.c_void_p),
        ("cancelled", ctypes.c_int64),
        ("work", ctypes.c_int64),
        ("next_poll_s", ctypes.c_double),
    )


_running: dict[int, _Watch] = {}
_may_poll = True


@atexit.register
def _stop_polling() -> None:
    """A daemon thread that calls into a Python that is shutting down aborts the process."""
    global _may_poll
    _may_poll = False
    for watch in (watches := list(_running.values())):
        watch.poll = _Poll()
    if watches:
        time.sleep(progress.REPORT_EVERY_S)  # for a poll that has begun


def slices_traced(attributes: Mapping[str, Any], batch: int) -> int:
    """How many slices an operator projects or back-projects in all. Progress counts those."""
    if "image_size" not in attributes:
        return 0
    return int(attributes.get("image_slices", batch) * (2 * attributes.get("iterations", 0) + 1))


def is_stoppable() -> bool:
    """Whether a signal or a callback could stop a run that this thread starts."""
    return threading.get_ident() == threading.main_thread().ident or progress.is_watched()


def run_stoppably(run: Callable[[], Result], slices: int) -> Result:
    """Call `run`, which traces this many slices with the CPU's kernels, as one part of progress."""
    if progress.is_watched():
        with progress.part(0, 1 if slices else 0):
            return _run_polling(run, slices)
    return _run_polling(run, slices) if is_stoppable() else run()


def _run_polling(run: Callable[[], Result], slices: int) -> Result:
    library, watch = load_kernels(), _Watch(_RESUME)
    if not _may_poll:
        return run()
    raised: list[BaseException | None] = [None]
    polls = _polls(watch, _WORK_PER_SLICE * max(slices, 1), raised)
    next(polls)
    watch.context = id(polls)
    try:
        _running[id(watch)] = watch
        library.ihqsp_set_watch(ctypes.byref(watch))
        result = run()
    except Exception:
        if raised[0] is None:
            raise
    finally:
        library.ihqsp_set_watch(None)
        _running.pop(id(watch), None)
    if raised[0] is not None:
        raise raised.pop()  # type: ignore[misc]
    return result


def _polls(watch: _Watch, work: int, raised: list[BaseException | None]) -> Iterator[None]:
    try:
        yield
        while True:
            progress.report(watch.work / work)
            yield
    except GeneratorExit:
        return
    except BaseException as error:
        raised[0], watch.cancelled = error, 1  # with no call, at which a second signal would land
    yield
