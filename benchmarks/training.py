"""Training steps against the same ReLU network and stimuli count in PyTorch, both in float32.

PyTorch runs eagerly on all cores. Neither side checks fresh stimuli, as `train` does.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import torch

from maxent_ppl.networks.training.loop import TrainState, take_steps
from maxent_ppl.networks.training.loss import BLOCK, TrainingSet, Weights
from maxent_ppl.networks.training.optimizers import gradient_descent
from maxent_ppl.networks.training.run import TaskLoss, initial_weights
from maxent_ppl.networks.training.stimuli import in_blocks

from .measure import race

_NEURONS, _STIMULI, _STEPS = 5000, 64, 500
_RATE = 0.02 * _NEURONS


def _ours(contexts: int, seed: int) -> Weights:
    """The steps that `train` takes, without its checks on fresh stimuli: the baseline has none."""
    target = np.eye(contexts)
    stimuli = np.random.default_rng(seed).uniform(-1, 1, (_STIMULI, contexts))
    batch = TrainingSet(*jax.device_put((in_blocks(stimuli), _STIMULI // BLOCK, target, 1 / 3)))
    weights = initial_weights(target, _NEURONS, 2.0, seed)
    optimizer, optimizer_state = gradient_descent(weights, _RATE)
    state = TrainState.initial(weights, optimizer_state)
    for _ in range(_STEPS // 20):
        state, _ = take_steps(optimizer, TaskLoss("relu", batch), state, 20, keep="best")
    return state.weights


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
        yield race(name, partial(_ours, contexts), partial(_pytorch, contexts))
