"""HQSp-CG: Algorithm 1 without inertia."""

from functools import partial

from ihqsp.runtime.methods import ihqsp_cg

OPTIONS = ihqsp_cg.OPTIONS
DEFAULTS = ihqsp_cg.DEFAULTS | {"alpha": 0, "beta": 0}
load = partial(ihqsp_cg.load, defaults=DEFAULTS)
