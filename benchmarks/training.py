"""Training steps against the same ReLU network and stimuli count in PyTorch, both in float32."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch

import maxent_ppl as mp

from .measure import race

_NEURONS, _STIMULI, _STEPS = 5000, 64, 500
_RATE = 0.02 * _NEURONS


def _ours(contexts: int, seed: int) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", mp.MaxEntWarning
        )  # the tolerance is out of reach on purpose
        trained = mp.train(
            mp.input_selection(contexts),
            _NEURONS,
            seed=seed,
            steps=_STEPS,
            tolerance=1e-12,
            stimuli=_STIMULI,
            learning_rate=_RATE,
            progress=False,
        )
    if len(trained.loss_curve) < _STEPS:
        raise RuntimeError("Training stopped early, so the comparison would be unfair.")


def _pytorch(contexts: int, seed: int) -> None:
    torch.manual_seed(seed)
    shapes = (_NEURONS,), (contexts, _NEURONS), (contexts, 1, _NEURONS)
    w, I, H = weights = [(2**0.5 * torch.randn(shape)).requires_grad_() for shape in shapes]
    u = 2 * torch.rand(_STIMULI, contexts) - 1
    optimiser = torch.optim.SGD(weights, lr=_RATE)
    for _ in range(_STEPS):
        optimiser.zero_grad()
        output = (u @ I + H).relu_() @ w / _NEURONS  # contexts share the stimuli, as ours do
        (3 * ((output - u.T) ** 2).mean()).backward()
        optimiser.step()


def rows() -> Iterator[str]:
    for contexts in (2, 10):
        name = f"{_STEPS} training steps, N = 5000, K = {contexts}"
        yield race(name, partial(_ours, contexts), partial(_pytorch, contexts), 3)
