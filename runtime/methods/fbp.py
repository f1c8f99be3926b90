"""Filtered back-projection, with the ramp filter."""

from ihqsp.engine.projector import Projector
from ihqsp.runtime.methods._direct import Direct
from ihqsp.runtime.options import MethodOptions

OPTIONS = ()
IS_DIRECT = True


def load(projector: Projector, options: MethodOptions) -> Direct:
    return Direct("fbp", projector.fbp)
