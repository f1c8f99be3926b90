import pytest
import torch
from torch.utils.checkpoint import checkpoint

from ihqsp.training.gradients import backpropagation


@pytest.mark.parametrize("at_once", [1, 2])
@pytest.mark.parametrize("terms", [1, 3])
def test_each_parameter_has_a_gradient_of_its_own(at_once, terms):
    a, b, unused = (torch.nn.Parameter(torch.ones(2)) for _ in range(3))
    with backpropagation([a, b, unused], at_once) as backpropagate:
        loss = backpropagate([lambda: ((a + b) * torch.tensor([3, 4])).sum()] * terms)
    a.grad /= terms  # in place, as clipping does
    assert (loss, a.grad.tolist(), b.grad.tolist()) == (14 * terms, [3, 4], [3 * terms, 4 * terms])
    assert unused.grad is None


def test_a_network_may_recompute_its_layers():
    a = torch.nn.Parameter(torch.tensor(3.0))
    with backpropagation([a], 1) as backpropagate:
        backpropagate([checkpoint(torch.square, a, use_reentrant=True)])
    assert a.grad == 6
