"""IHQSp-Net: the stages of Algorithm 1, unrolled with a UNet, as one exported graph."""

from ihqsp.engine.backends.base import Backend
from ihqsp.engine.backends.select import open_backend
from ihqsp.engine.graph import bind, load_model
from ihqsp.engine.native import thread_count
from ihqsp.engine.projector import Projector
from ihqsp.runtime.estimate.survey import survey_of
from ihqsp.runtime.options import MethodOptions

OPTIONS = ("model", "backend", "strength")


def load(projector: Projector, options: MethodOptions) -> Backend:
    scanner = projector.scanner
    model = load_model(str(options.model_for(scanner)))
    graph = bind(model, scanner, options.strength, options.threads, survey=survey_of(options))
    return open_backend(options.backend, graph, thread_count(options.threads))
