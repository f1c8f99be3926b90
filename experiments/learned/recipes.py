"""Every network that is trained on the common budget."""

from collections.abc import Callable
from functools import partial

from experiments.learned.fbpconvnet import FBPConvNet
from experiments.learned.network import Network
from experiments.learned.primal_dual import PrimalDual
from experiments.learned.stages import AsWritten, LastGuess, Stages

RECIPES: dict[str, Callable[[], Network]] = {
    "ihqsp-net": Stages,
    "metainvnet": partial(Stages, p=1, alpha=0, beta=0),
    "fbpnet": FBPConvNet,
    "pdnet": PrimalDual,
    "as-written": AsWritten,
    "as-written-guess": LastGuess,
    # Each of these lacks one part of ihqsp-net.
    "no-ray-weights": partial(Stages, weighs_rays=False),
    "no-correction": partial(Stages, sees_correction=False),
    "no-last-lead": partial(Stages, last_lead=0),
    "no-inertia": partial(Stages, alpha=0, beta=0),
}
WEIGHTS_OF = {"as-written-guess": "as-written"}  # rows that need no training of their own
# These are trained once more, from seed 1, to tell a small difference from chance.
REPEATS = {
    f"{name}-again": name for name in ("ihqsp-net", "no-ray-weights", "no-inertia", "metainvnet")
}
RECIPES |= {again: RECIPES[name] for again, name in REPEATS.items()}
