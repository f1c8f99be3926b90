"""What `make test-gpu` runs, in which order, and for how long at most."""

import sys
from dataclasses import replace

from tests.on_gpu.runner import Part

MINUTES = 8  # for which the limits below are given
NEEDS = ("packages", "build")


def _step(name, limit_s, *words):
    command = sys.executable, "-m", f"tests.on_gpu.{name}", *map(str, words)
    return Part(name, command, limit_s, has_checks=False)


def pytest_command(path, *words):
    options = "-p", "tests.on_gpu.plugin", "-p", "no:cacheprovider", "--capture=tee-sys"
    return sys.executable, "-m", "pytest", str(path), *options, "-v", "--tb=short", *words


def _checks(name, file, *words, limit_s=200, **fields):
    command = pytest_command(f"tests/on_gpu/checks/{file}.py", *words)
    return Part(name, command, limit_s, needs=NEEDS, **fields)


SIDE_BY_SIDE = [
    _checks("kernels", "kernels", "-k", "not cone"),
    _checks("cone-kernels", "kernels", "-k", "cone"),
    _checks("models", "models", "--backend=torch", "-k", "not cone"),
    _checks("cone-models", "models", "--backend=torch", "-k", "cone"),
    _checks("training", "training"),
    _checks("sanitizer", "sanitizer"),
    _checks("plugins", "plugins"),
    _checks("graphs", "graphs"),
    _checks("tensorrt", "models", "--backend=tensorrt", is_optional=True),
    _checks("cuda", "models", "--backend=cuda", is_optional=True),
]
# Nothing may run beside a timing.
ALONE = [
    _checks("model-times", "model_times", limit_s=100, reserved_s=45),
    _checks("projector-times", "projector_times", limit_s=60, reserved_s=25),
    _checks("astra-times", "astra_times", limit_s=60, reserved_s=20, is_optional=True),
    _checks("infer", "infer", limit_s=120, reserved_s=50),
]
NAMES = [part.name for part in (*SIDE_BY_SIDE, *ALONE)]


def plan(names, kit, capability, minutes):
    """The stages that run the named parts, or all. A part that is named must be able to run."""
    from_kit = ["--kit", kit] if kit else []
    set_up = [
        _step("build", 240, capability, *from_kit),
        _step("packages", 90, *from_kit),
        _step("versions", 120),
    ]

    def fitted(stage):
        return [
            replace(
                part,
                limit_s=part.limit_s * minutes / MINUTES,
                reserved_s=part.reserved_s * minutes / MINUTES,
                is_optional=part.is_optional and part.name not in names,
            )
            for part in stage
            if part in set_up or part.name in (names or NAMES)
        ]

    return [fitted(stage) for stage in (set_up, SIDE_BY_SIDE, *([part] for part in ALONE))]
