"""The kit's packages go only where the machine has none that works."""

import zipfile
from importlib import metadata

import pytest

from tests.on_gpu import events
from tests.on_gpu.events import Progress
from tests.on_gpu.packages import install_lacking


def write_wheel(folder, name, *requirements, tag="py3-none-any"):
    fields = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 999"]
    fields += [f"Requires-Dist: {one}" for one in requirements]
    with zipfile.ZipFile(folder / f"{name}-999-{tag}.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        wheel.writestr(f"{name}-999.dist-info/METADATA", "\n".join(fields))
        wheel.writestr(f"{name}-999.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr(f"{name}-999.dist-info/RECORD", "")


@pytest.fixture
def kit(tmp_path, monkeypatch):
    monkeypatch.setenv(events.VARIABLE, str(tmp_path / "events"))
    (tmp_path / "wheels").mkdir()
    (tmp_path / "requirements.txt").write_text("lacking")
    (tmp_path / "made-for.txt").write_text("Python 3.9 on x86_64")
    return tmp_path


def test_a_package_of_the_machine_stays_unless_it_is_too_old(kit):
    write_wheel(kit / "wheels", "lacking", "numpy", "tqdm>=999")
    write_wheel(kit / "wheels", "numpy")
    write_wheel(kit / "wheels", "tqdm")
    install_lacking(kit, kit / "site")
    assert {path.stem for path in kit.glob("site/*.py")} == {"lacking", "tqdm"}
    (note,) = Progress.read(kit / "events").notes
    assert f"tqdm {metadata.version('tqdm')} is too old" in note


def test_a_kit_for_another_python_names_its_fix(kit):
    write_wheel(kit / "wheels", "lacking", tag="cp39-cp39-manylinux2014_x86_64")
    with pytest.raises(SystemExit, match=r"for Python 3\.9.*KIT_PYTHON"):
        install_lacking(kit, kit / "site")
