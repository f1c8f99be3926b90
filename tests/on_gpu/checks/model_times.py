"""The time of whole calls of net, from an array on the host to an array on the host."""

import functools

import pytest

from tests.on_gpu.checks.backends import check_no_warning, reconstructor
from tests.on_gpu.checks.scans import CONES, FANS, scan, stack
from tests.on_gpu.checks.timing import BATCH, by_each_clock, report_time

# The scanner, the slices of a stack, and the target on an H100.
CASES = {
    "one slice": (FANS["flat"], 0, 6),
    f"a slice in a batch of {BATCH}": (FANS["flat"], BATCH, 2.5),
    "cone": (CONES["wide-cone"], 0, 120),
}
opened = functools.cache(reconstructor)


@pytest.mark.parametrize("case", CASES)
@by_each_clock
def test_time(clock, case, capsys):
    scanner, slices, target_ms = CASES[case]
    scans = stack(scanner, slices) if slices else scan(scanner)
    work = functools.partial(opened(scanner, "torch"), scans)
    assert work().any()
    report_time(f"net, {case}", "ihqsp", clock, work, 1 / max(slices, 1), target_ms=target_ms)
    check_no_warning(capsys.readouterr().err)
