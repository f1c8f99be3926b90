"""PWLS-CSCGR (Bao et al. 2019): convolutional sparse coding with gradient regularisation.

    min ½‖Au − f‖²_D + β (½‖Σᵢ dᵢ ∗ Mᵢ − u‖² + λ Σᵢ‖Mᵢ‖₁ + ½τ Σᵢ‖∇Mᵢ‖²)

It alternates between the maps M and the image u. As usual in such coding, the filters d describe
only the image's fine part. The maps' ADMM goes on from its last state, and u comes from CG.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from sporco import fft
from sporco.admm.cbpdn import ConvBPDNGradReg
from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn
from sporco.signal import tikhonov_filter

from experiments.study import Reconstruct
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector, data_weight
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.noise import estimate_noise
from ihqsp.training.simulation.patients import relative_to_water
from ihqsp.training.slices import Slice

FILTERS, FILTER_PIXELS = 32, 10
SMOOTHNESS = 5  # of the coarse part
ALTERNATIONS, CG_ITERATIONS = 60, 7
START = {"beta": 0.3, "lam": 0.02, "tau": 0.06}
fft.pyfftw_threads = 1


def learn_filters(slices: Sequence[Slice], iterations: int = 150) -> Floats:
    """[rows, columns, filters], from the middles of ten slices."""
    rng = np.random.default_rng(0)
    images = [relative_to_water(slices[index]) for index in rng.permutation(len(slices))[:10]]
    middles = [np.roll(one / one.max(), 64 - len(one) // 2, (0, 1))[:128, :128] for one in images]
    fine = tikhonov_filter(np.stack(middles, -1), SMOOTHNESS)[1]
    start = rng.standard_normal((FILTER_PIXELS, FILTER_PIXELS, FILTERS), np.float32)
    settings = {"MaxMainIter": iterations, "CBPDN": {"rho": 3.0}, "CCMOD": {"ZeroMean": True}}
    options = ConvBPDNDictLearn.Options(settings, dmethod="cns")
    learner = ConvBPDNDictLearn(start, fine, 0.05, options, dmethod="cns")
    return np.asarray(learner.solve().squeeze(), np.float32)


def for_scanner(
    filters: Floats, scanner: Scanner, beta: float, lam: float, tau: float
) -> Reconstruct:
    projector, shape = Projector(scanner, 1), scanner.image_shape
    settings = {"MaxMainIter": 1, "FastSolve": True, "HighMemSolve": True, "AuxVarObj": True}
    settings |= {"rho": 100 * lam + 1, "AutoRho": {"Enabled": False}}  # type: ignore[dict-item]

    def reconstruct(f: Floats) -> Floats:
        weights = estimate_noise(f[None]).ray_weights(f, np) * data_weight(projector)

        def normal(u: Floats) -> Floats:
            rays = projector.forward(u.reshape(shape))
            return projector.adjoint(weights * rays).ravel() + beta * u

        system = LinearOperator((scanner.image_size**2,) * 2, normal, dtype=np.float32)
        data, u = projector.adjoint(weights * f), projector.fbp(f, "hann")
        coder = ConvBPDNGradReg(filters, u, lam, tau, ConvBPDNGradReg.Options(settings), dimK=0)
        for _ in range(ALTERNATIONS):
            coarse, fine = tikhonov_filter(u, SMOOTHNESS)
            coder.Sf = fft.rfftn(fine.reshape(coder.cri.shpS), None, coder.cri.axisN)
            coder.DSf = np.conj(coder.Df) * coder.Sf
            coder.solve()
            target = data + beta * (coarse + coder.reconstruct().squeeze())
            u = cg(system, target.ravel(), u.ravel(), rtol=0, maxiter=CG_ITERATIONS)[0]
            u = u.reshape(shape)
        return u

    return reconstruct
