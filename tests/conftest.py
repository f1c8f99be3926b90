import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

START = Path.cwd()  # tests change the folder

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real scans, which are not part of the project. See CONTRIBUTING.md."""
    if not (named := os.environ.get("IHQSP_TEST_DATA")):
        pytest.skip("needs real scans, which are not distributed; set IHQSP_TEST_DATA")
    folder = (START / Path(named).expanduser()).resolve()
    if missing := [f"{name}/" for name in ("ct", "measured") if not (folder / name).is_dir()]:
        pytest.fail(
            f"IHQSP_TEST_DATA names {folder}, which has no {' or '.join(missing)}; "
            "see CONTRIBUTING.md, or unset it",
            pytrace=False,
        )
    return folder


@pytest.fixture(autouse=True)
def _denormals_again():
    """Training flushes them for the whole process, which Hypothesis refuses."""
    yield
    if torch := sys.modules.get("torch"):
        torch.set_flush_denormal(False)
