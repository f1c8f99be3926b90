import itertools
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihqsp.engine.errors import InputError
from ihqsp.runtime.streaming import stream_images

PATIENCE_S = 60


def double(sinograms):
    if not np.isfinite(sinograms).all():
        raise InputError("not finite")
    return 2 * sinograms


def numbered(numbers):
    """Like a detector's driver, it fills the same buffer again and again."""
    buffer = np.empty((2, 3), np.float32)
    for number in numbers:
        buffer[:] = number
        yield buffer


@given(count=st.integers(0, 40), queue_size=st.integers(1, 20))
def test_images_come_in_order_and_the_source_is_held_back(count, queue_size):
    drawn = []
    source = numbered(drawn.append(number) or number for number in range(count))
    values = []
    for image in stream_images(double, source, queue_size):
        values.append(image[0, 0])
        assert len(drawn) - len(values) <= queue_size
    assert values == [2 * number for number in range(count)]


def test_a_slice_does_not_wait_for_the_next():
    received = threading.Event()

    def source():
        yield np.ones((2, 3))
        assert received.wait(PATIENCE_S)
        yield np.ones((2, 3))

    assert len([received.set() for _ in stream_images(double, source())]) == 2


def test_slices_that_pile_up_are_reconstructed_together():
    sizes, busy, exhausted = [], threading.Event(), threading.Event()

    def source():
        yield from numbered([0])
        assert busy.wait(PATIENCE_S)
        yield from numbered(range(12))
        exhausted.set()

    def slow(sinograms):
        busy.set()
        assert exhausted.wait(PATIENCE_S)
        sizes.append(sinograms.size // 6)
        return sinograms

    assert len(list(stream_images(slow, source()))) == 13
    assert sizes == [1, 8, 4]


@pytest.mark.parametrize("bad", [np.full((2, 3), np.nan), np.ones((4, 2, 3))])
def test_a_bad_slice_is_named_after_the_earlier_images_came(bad):
    images = stream_images(double, itertools.chain(numbered(range(3)), [bad], numbered([4])))
    assert [next(images)[0, 0] for _ in range(3)] == [0, 2, 4]
    with pytest.raises(InputError, match="slice 3"):
        next(images)


def test_the_sources_own_error_reaches_the_caller():
    images = stream_images(double, numbered(1 / number for number in (1, 0)))
    assert next(images)[0, 0] == 2
    with pytest.raises(ZeroDivisionError):
        next(images)


def test_closing_the_stream_ends_its_thread():
    before = set(threading.enumerate())
    images = stream_images(double, numbered(itertools.count()), 2)
    next(images)
    (thread,) = set(threading.enumerate()) - before
    images.close()
    thread.join(PATIENCE_S)
    assert not thread.is_alive()


def test_an_empty_queue_is_refused_at_once():
    with pytest.raises(InputError, match="queue_size"):
        stream_images(double, [], 0)
