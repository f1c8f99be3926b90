from pathlib import Path

import pytest

from experiments import report
from experiments.parts import PARTS
from experiments.record import read_figures
from tools.reference import study

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def figures():
    files = [read_figures(ROOT / "experiments" / "results" / f"{name}.json") for name in PARTS]
    assert all(settings == files[0][0] and part for settings, part in files)
    return {key: value for _, part in files for key, value in part.items()}


def test_the_page_shows_the_stored_figures(figures):
    page, tables = "\n\n".join([*study(), ""]), report.tables(figures)
    assert len(tables) == 8
    for table in tables.values():
        assert f"\n\n{table}\n\n" in page


def test_the_strength_for_detection_is_the_best_on_validation(figures):
    means = {
        float(key.split("/")[2]): sum(disc["validation"] for disc in discs.values())
        for key, discs in figures.items()
        if key.startswith("detect-net/90/")
    }
    assert max(means, key=means.get) == report.DETECTION_STRENGTH


def test_a_slow_method_is_compared_on_its_own_slices():
    scores = {"ihqsp-net": (1, [40, 20, 42, 20]), "bm3d": (2, [30, 34])}
    figures = {
        f"{name}/{scan}": {"every": every, "psnr_db": psnr_db, "ssim": psnr_db, "cpu_s": 1}
        for name, (every, psnr_db) in scores.items()
        for scan in report.SCANS
    }
    tables = report.tables(figures)
    assert "| IHQSp-Net | 30.50 |" in tables["quality"]
    assert "| BM3D, 2 slices | 32.00 |" in tables["quality"]
    assert "| IHQSp-Net, 2 slices | 41.00 |" in tables["quality"]
    assert "| BM3D | -9.0 (" in tables["margins"]
