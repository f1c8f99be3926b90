"""A search for a method's settings, on validation slices."""

from collections.abc import Callable
from functools import cache

import numpy as np

from experiments.study import USUAL_SCAN, Reconstruct
from ihqsp.runtime.commands.console import notify
from ihqsp.training.experiments.cases import Cases, score

Settings = dict[str, float]


def climb(merit: Callable[[Settings], float], start: Settings, factor: float) -> Settings:
    """Multiplies or divides one setting at a time by `factor`, until no such step helps."""

    def settings_at(steps: tuple[int, ...]) -> Settings:
        return {name: start[name] * factor**step for name, step in zip(start, steps, strict=True)}

    merit_at = cache(lambda steps: merit(settings_at(steps)))
    best, previous = (0,) * len(start), None
    while best != previous:
        previous = best
        for axis in range(len(start)):
            for sign in (1, -1):
                while True:
                    moved = (*best[:axis], best[axis] + sign, *best[axis + 1 :])
                    if not merit_at(moved) > merit_at(best) + 0.02:  # smaller gains are noise
                        break
                    best = moved
    return settings_at(best)


def tune(
    build: Callable[..., Reconstruct], start: Settings, factor: float, cases: Cases, every: int
) -> Settings:
    """The settings with the best mean PSNR on the usual scan. `build` takes the views, and them."""
    pairs = list(zip(cases.sinograms(*USUAL_SCAN), cases.truth, strict=True))[::every]

    def psnr_db(settings: Settings) -> float:
        reconstruct = build(USUAL_SCAN[0], **settings)
        mean_db = float(np.mean([score(reconstruct(f), truth).psnr_db for f, truth in pairs]))
        notify(f"  {settings}: {mean_db:.2f} dB")
        return mean_db

    return climb(psnr_db, start, factor)
