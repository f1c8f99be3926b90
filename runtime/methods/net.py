"""IHQSp-Net: the stages of Algorithm 1, unrolled with a UNet, as one exported graph."""

from ihqsp.engine.backends.base import Backend
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.graph import bind, load_model
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.runtime.options import LoadOptions

OPTIONS = ("model", "backend", "strength", "detail", "weights")
_BOUND = ("survey", "plane", "detail", "stacks_weights")


def load(projector: Projector, options: LoadOptions) -> Backend:
    scanner = projector.scanner
    model = load_model(str(options.model_for(scanner)))
    settings = {name: getattr(options, name) for name in _BOUND}
    graph = bind(model, scanner, options.strength, options.threads, **settings, is_lean=True)
    return open_backend(options.backend, graph, thread_count(options.threads))
