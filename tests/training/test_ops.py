import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from ihqsp import Scanner
from ihqsp.training.losses import ssim
from ihqsp.training.ops import Operators
from ihqsp.training.optimizer import Soap
from tests.engine import reference

SCANNER = Scanner(beam="parallel", views=9, detector_cells=20, image_size=13)


def noise(*shape, seed=0):
    return torch.randn(2, *shape, generator=torch.Generator().manual_seed(seed))


class DenseOperators(Operators):
    """The same stage on float64 matrices, differentiated by PyTorch alone."""

    def linear(self, name, values):
        matrix = torch.from_numpy(reference.system_matrix(SCANNER))
        if name == "Project":
            return (values.flatten(1) @ matrix.T).view(-1, 1, 9, 20)
        return (values.flatten(1) @ matrix).view(-1, 1, 13, 13)

    def penalty(self, images):
        units = np.eye(169).reshape(-1, 13, 13)
        w = torch.from_numpy(np.stack([reference.framelet(unit).ravel() for unit in units]))
        return (images.flatten(1) @ w @ w.T).view_as(images)


def system():
    image, sinogram = (1, 13, 13), (1, 9, 20)
    weights, gamma = noise(*sinogram, seed=2).abs() / 50, torch.tensor([0.1, 0.4]).view(2, 1, 1, 1)
    return [noise(*image), noise(*sinogram, seed=1), weights, noise(*image, seed=3), gamma]


def test_gradients_through_a_solve_equal_those_of_dense_float64():
    results = []
    for ops, dtype in (
        (Operators(SCANNER), torch.float32),
        (DenseOperators(SCANNER), torch.float64),
    ):
        inputs = [tensor.to(dtype).requires_grad_() for tensor in system()]
        solution = ops.solve(*inputs, 4)
        results.append([solution, *torch.autograd.grad(solution.square().sum(), inputs)])
    for actual, expected in zip(*results, strict=True):
        assert (actual - expected).norm() < 1e-3 * expected.norm()


def test_fused_operators_equal_the_spelled_out_ones():
    fused, plain = Operators(SCANNER), Operators(SCANNER, fused=False)
    torch.testing.assert_close(
        fused.solve(*system(), 7), plain.solve(*system(), 7), atol=1e-3, rtol=0
    )
    image, *_, tau = system()
    torch.testing.assert_close(fused.sparsify(image, tau, 0.7), plain.sparsify(image, tau, 0.7))


@pytest.mark.parametrize("p", [0.5, 0.7, 1.0])
def test_the_gradients_of_the_prox_follow_finite_differences(p):
    ops, bands = Operators(SCANNER), noise(8, 64, 64).requires_grad_()
    tau = torch.full((2, 1, 1, 1), 0.5, requires_grad=True)
    (ops.prox(bands, tau, p) * bands.detach().sign()).sum().backward()
    with torch.no_grad():
        slope = (ops.prox(bands + 1e-2, tau, p) - ops.prox(bands - 1e-2, tau, p)) / 2e-2
        smooth = (bands.abs() - 0.5).abs() > 0.02
        torch.testing.assert_close(
            bands.grad[smooth], (slope * bands.sign())[smooth], atol=2e-3, rtol=0
        )
        change = (ops.prox(bands, tau + 0.02, p).abs() - ops.prox(bands, tau - 0.02, p).abs()).sum()
    assert tau.grad.sum().item() == pytest.approx(change.item() / 0.04, rel=0.03)


def test_ssim_equals_that_of_scikit_image():
    truth = noise(1, 40, 40).sigmoid()
    images = truth + 0.1 * noise(1, 40, 40, seed=1)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = structural_similarity(images[0, 0].numpy(), truth[0, 0].numpy(), **options)
    assert ssim(images, truth)[0].item() == pytest.approx(expected, abs=1e-4)


def regression_error(make_optimizer):
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(12, 12))[0] * torch.logspace(0, -2, 12)[:, None]
    truth, weights = torch.randn(3, 12), torch.zeros(3, 12, requires_grad=True)
    optimizer = make_optimizer([{"params": [weights]}])
    for step in range(1000):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 1000)
        optimizer.zero_grad()
        (torch.randn(64, 12) @ mixing @ (weights - truth).T).square().mean().backward()
        optimizer.step()
    return ((weights - truth).norm() / truth.norm()).item()


def test_soap_beats_adam_on_a_badly_conditioned_regression():
    soap, adam = (
        regression_error(lambda groups: Soap(groups, 20)),
        regression_error(torch.optim.Adam),
    )
    assert soap < adam / 4
