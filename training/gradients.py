"""Adds up the gradients of a loss's terms, in turn or on several threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor, nn

Term = Tensor | Callable[[], Tensor]  # only a function can be left to another thread


@contextmanager
def backpropagation(
    parameters: Sequence[nn.Parameter], at_once: int
) -> Iterator[Callable[[Iterable[Term]], Tensor]]:
    """Yields a function that adds to the parameters' gradients, and returns the loss.

    A small scan's operators are too short to share among threads, so whole terms are shared.
    """
    learned = [one for one in parameters if one.requires_grad]

    def in_turn(terms: Iterable[Term]) -> Tensor:
        losses = []
        for term in terms:
            loss = term() if callable(term) else term
            torch.autograd.backward(loss)
            losses.append(loss.detach())
        return torch.stack(losses).sum()

    def differentiate(term: Term) -> tuple[Tensor, Sequence[Tensor | None]]:
        loss = term() if callable(term) else term
        return loss.detach(), torch.autograd.grad(loss, learned, allow_unused=True)

    def together(terms: Iterable[Term]) -> Tensor:
        losses = []
        # In the terms' order, so that the sum does not depend on which thread ends first.
        for loss, gradients in pool.map(differentiate, terms):
            losses.append(loss)
            for one, gradient in zip(learned, gradients, strict=True):
                if gradient is not None:  # which two parameters may share, so it is never kept
                    one.grad = (torch.zeros_like(one) if one.grad is None else one.grad) + gradient
        return torch.stack(losses).sum()

    with ThreadPoolExecutor(at_once) as pool:
        yield together if at_once > 1 else in_turn
