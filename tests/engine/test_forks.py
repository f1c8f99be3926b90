"""A forked child may call, drop or keep what its parent opened, and then exit."""

import pytest

from tests.small_scan import run_python

# An alarm ends a child that hangs. The others leave through Python's whole shutdown.
PRELUDE = """
import gc, os, signal, threading
import numpy as np
import numpy.testing  # a fork during another thread's import hangs any Python program
from ihqsp import Projector, Reconstructor
from tests.small_scan import SCANNER, disc_stack

def in_child(act, leave=sys.exit):
    if not (child := os.fork()):
        signal.alarm(60)
        act()
        leave(0)
    assert (status := os.waitpid(child, 0)[1]) == 0, f"{act.__name__}: {status}"

def call():
    for stack, image in zip(stacks, expected):
        np.testing.assert_allclose(held["solve"](stack), image, rtol=0, atol=tolerance)

def drop():
    held.clear()
    gc.collect()

def keep():
    pass

def open_anew():
    held["solve"] = make()
    call()

def fork_again():
    call()
    in_child(drop)

def open_in_parent():
    held["solve"] = make()
    return [held["solve"](stack) for stack in stacks]

held, stacks, tolerance = {}, [disc_stack(1), disc_stack(4)], 0
"""


def check(code):
    done = run_python(PRELUDE + code)
    assert done.returncode == 0, done.stderr
    assert "Exception ignored" not in done.stderr


@pytest.mark.parametrize(
    "opening",
    [
        'Reconstructor(SCANNER, "net-fast", backend="cpu", threads=2)',
        "Projector(SCANNER, 2).adjoint",
    ],
)
def test_a_child_may_do_anything_with_what_it_inherits(opening):
    check(f"""
make = lambda: {opening}
expected = open_in_parent()
for act in (drop, keep, call, open_anew, fork_again):
    in_child(act)
call()
""")


def test_a_child_may_call_the_torch_backend():
    check("""
make = lambda: Reconstructor(SCANNER, "net-fast", backend="torch", threads=2)
stacks, tolerance = stacks[:1], 1e-5
expected = open_in_parent()
in_child(call, os._exit)
""")


def test_a_fork_may_come_while_other_threads_open_and_solve():
    check("""
def make():
    net = Reconstructor(SCANNER, "net-fast", backend="cpu", threads=2)
    return lambda stack, projector=Projector(SCANNER, 2): net(stack) + projector.adjoint(stack)

def repeat(act):
    while not is_over.is_set():
        act()

expected, is_over = open_in_parent(), threading.Event()
threads = [threading.Thread(target=repeat, args=[act], daemon=True) for act in (call, make)]
for thread in threads:
    thread.start()
for _ in range(int(os.environ.get("TRIALS", 6))):
    in_child(call, os._exit)
is_over.set()
for thread in threads:
    thread.join()
""")
