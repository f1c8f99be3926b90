"""What a forked child must not take over from its parent, whose threads it lacks."""

import ctypes
import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")

# A fork waits for whoever holds this. While ONNX Runtime opens a session, it holds locks of the
# whole process, and a child would find them locked for ever.
NO_FORK = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=NO_FORK.acquire, after_in_parent=NO_FORK.release, after_in_child=NO_FORK.release
    )


class PerProcess(Generic[Value]):
    """A value that each process makes at its first use. A child never frees its parent's."""

    # At exit, the module's names may be gone before the last instance is.
    _process_id, _keep_for_ever = staticmethod(os.getpid), ctypes.pythonapi.Py_IncRef
    _reference = ctypes.py_object

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make, self._by_process = make, dict[int, Value]()

    def get(self) -> Value:
        if (process := self._process_id()) not in self._by_process:
            self._by_process.setdefault(process, self._make())
        return self._by_process[process]

    def __del__(self) -> None:
        for process, value in self._by_process.items():
            if process != self._process_id():
                self._keep_for_ever(self._reference(value))
