"""The verdict of `make test-gpu`, on made-up tests."""

import pytest

from tests.engine.gpu import real_gpu

ENDS = {
    "pass": "ok, 2 of 2",
    "pytest.skip('no libfoo')": "FAILED, 1 of 2 tests passed\n  skipped: no libfoo",
    "assert 0, 'far off'": "FAILED, 1 of 2 tests passed\n  test_tensorrt_last: AssertionError: far",
    "os.abort()": "FAILED, its process ended",
}


@pytest.mark.parametrize("end", ENDS)
def test_a_backend_that_did_not_run_all_its_tests_fails(end, tmp_path):
    code = "import os, pytest\ndef test_tensorrt_first(): pass\ndef test_tensorrt_last(): "
    (tmp_path / "made_up.py").write_text(code + end)
    is_good, lines = real_gpu.run_part("tensorrt", tmp_path / "made_up.py")
    assert is_good == (end == "pass")
    assert "\n".join(lines).startswith(f"tensorrt: {ENDS[end]}")


def test_a_backend_with_no_test_fails_and_the_summary_is_printed(tmp_path, capsys):
    (tmp_path / "made_up.py").write_text("def test_kernel(): pass")
    assert real_gpu.main(["tensorrt"], tmp_path / "made_up.py") == 1
    summary = capsys.readouterr().out.partition("bug report")[2]
    assert "backend cpu" in summary and "kernels: ok" in summary and "tensorrt: FAILED" in summary
