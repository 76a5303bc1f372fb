"""The gradient of a squared loss through PyTorch models, against our own networks and PyTorch.

Times are of the processor, so run it on one core. The published classes are left out unless they
can be imported: run ``pip install --no-deps --target DIR neuralrnn nn4n ncps gym``, and set
``PYTHONPATH=DIR``.
"""

import importlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor, nn

import maxent_ppl as mp

_NEURONS = 32, 256
_TRIALS, _STEPS, _INPUTS, _OUTPUTS, _RANK = 32, 40, 4, 2, 2
_STEP_SIZE, _NOISE = 0.2, 0.05
_FEWEST_ROUNDS, _CALLS, _SECONDS = 2, 3, 0.4


class DaleRNN(nn.Module):
    """A noisy rate network as labs write it, which applies Dale's law anew in every step."""

    def __init__(self, neurons: int) -> None:
        super().__init__()
        self.input, self.output = nn.Linear(_INPUTS, neurons), nn.Linear(neurons, _OUTPUTS)
        self.recurrent = nn.Parameter(torch.randn(neurons, neurons) / neurons**0.5)
        self.register_buffer("signs", torch.where(torch.arange(neurons) % 5 == 0, -2.0, 0.5))

    def forward(self, inputs: Tensor) -> Tensor:
        h, outputs = inputs.new_zeros(len(inputs), len(self.signs)), []
        for t in range(inputs.shape[1]):
            drive = torch.tanh(h) @ (self.recurrent.abs() * self.signs).T + self.input(inputs[:, t])
            h = h + _STEP_SIZE * (drive - h) + _NOISE * torch.randn_like(h)
            outputs.append(self.output(torch.tanh(h)))
        return torch.stack(outputs, 1)


class WithReadout(nn.Module):
    def __init__(self, kind: Callable[..., nn.Module], neurons: int) -> None:
        super().__init__()
        self.core = kind(_INPUTS, neurons, batch_first=True)
        self.output = nn.Linear(neurons, _OUTPUTS)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.output(self.core(inputs)[0])


def _neuralrnn(family: str, name: str, neurons: int, **options: Any) -> nn.Module:
    models = importlib.import_module(f"neuralrnn.models.{family}")
    sizes = {"input_dim": _INPUTS, "latent_dim": neurons, "output_dim": _OUTPUTS}
    config = getattr(models, f"{name}Config")(**sizes, alpha=_STEP_SIZE, **options)
    return getattr(models, f"{name}Model")(config)


def _nn4n(neurons: int) -> nn.Module:
    return importlib.import_module("nn4n.model").CTRNN(dims=[_INPUTS, neurons, _OUTPUTS])


def _ltc(neurons: int) -> nn.Module:
    wiring = importlib.import_module("ncps.wirings").FullyConnected(neurons, _OUTPUTS)
    return importlib.import_module("ncps.torch").LTC(_INPUTS, wiring)


def _rnn(model: nn.Module, N: int, noise: float = 0.0) -> Any:
    normal = np.random.default_rng(0).normal
    J, W, w = (normal(size=(N, columns)) for columns in (N, _INPUTS, _OUTPUTS))
    return mp.RNN(J / N**0.5, W, w, normal(size=N), step_size=_STEP_SIZE, noise=noise)


def _low_rank_rnn(model: nn.Module, N: int) -> Any:
    normal = np.random.default_rng(0).normal
    m, n, W, w = (normal(size=(N, columns)) for columns in (_RANK, _RANK, _INPUTS, _OUTPUTS))
    return mp.RNN(m=m, n=n, input_weights=W, output_weights=w, step_size=_STEP_SIZE)


def _as_read(model: nn.Module, N: int) -> Any:
    return mp.read_network(model)


def _outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    return model(inputs).outputs


def _first(model: nn.Module, inputs: Tensor) -> Tensor:
    return model(inputs)[0]


class Case(NamedTuple):
    """A model of a given number of neurons, how it is called, and our network of its kind."""

    model: Callable[[int], nn.Module]
    baseline: Callable[[nn.Module, int], Any] = _rnn
    call: Callable[[nn.Module, Tensor], Tensor] | None = None
    time_first: bool = False


CASES = {
    "Hand-written, Dale's law, noise": Case(DaleRNN, partial(_rnn, noise=_NOISE)),
    "`nn.RNN`": Case(partial(WithReadout, nn.RNN), _as_read),
    "`nn.GRU`": Case(partial(WithReadout, nn.GRU), _as_read),
    "`nn.LSTM`": Case(partial(WithReadout, nn.LSTM), _as_read),
    "`neuralrnn` `CTRNNModel`": Case(partial(_neuralrnn, "ctrnn", "CTRNN"), call=_outputs),
    "`neuralrnn` `EIRNNModel`": Case(partial(_neuralrnn, "ctrnn", "EIRNN"), call=_outputs),
    "`neuralrnn` `LowrankRNNModel`": Case(
        partial(_neuralrnn, "lowrank", "LowrankRNN", rank=_RANK), _low_rank_rnn, _outputs
    ),
    "`nn4n` `CTRNN`": Case(_nn4n, call=_first, time_first=True),
    "`ncps` `LTC`": Case(_ltc, call=_first),
}


def _seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - began


def _least(works: list[Callable[[], Any]]) -> list[float]:
    """The least time of each. They take turns, so that a busy spell slows all alike."""
    rounds: list[list[float]] = []
    while len(rounds) < _FEWEST_ROUNDS or np.sum(rounds) < _SECONDS:
        # Short work is repeated, or it would be timed on the caches that the other work left.
        calls = 1 if np.sum(rounds[:1]) > _SECONDS or not rounds else _CALLS
        rounds.append([min(_seconds(work) for _ in range(calls)) for work in works])
    return np.min(rounds, 0).tolist()


def _gradient(network: Any, inputs: np.ndarray) -> Callable[[], Any]:
    def loss(weights: Any, inputs: Any, key: Any) -> jax.Array:
        return jnp.sum((network.function(weights, inputs, key) - 1) ** 2)

    weights = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), network.weights)
    return partial(jax.jit(jax.grad(loss)), weights, jnp.asarray(inputs), jax.random.key(0))


def _in_pytorch(case: Case, model: nn.Module, inputs: np.ndarray) -> None:
    given = torch.tensor(inputs.swapaxes(0, 1) if case.time_first else inputs)
    outputs = case.call(model, given) if case.call else model(given)
    model.zero_grad()
    (outputs - 1).square().sum().backward()


def _row(case: Case, neurons: int, inputs: np.ndarray) -> list[str]:
    torch.manual_seed(0)
    model = case.model(neurons)
    model.eval()
    wrapped = partial(mp.as_network, model, call=case.call, time_first=case.time_first)
    network: Any = wrapped()
    gradient = _gradient(network, inputs)
    first = _seconds(gradient)  # probing, tracing, checking and compiling, and one gradient
    others = case.baseline(model, neurons), wrapped(translate=False)
    works = [gradient, *(_gradient(other, inputs) for other in others)]
    for work in works[1:]:
        _seconds(work)
    ours, baseline, callback, alone = _least([*works, partial(_in_pytorch, case, model, inputs)])
    preparation = first - ours
    way = "callback" if network.on_host else "translated"
    times = [f"{float(f'{1e3 * x:.3g}'):,g} ms" for x in (ours, baseline, callback, alone)]
    return [way, f"{preparation:.1f} s", *times[:2], f"{ours / baseline:.1f}×", *times[2:]]


def lines(words: tuple[str, ...] = ()) -> Iterator[str]:
    """A table of the cases whose names contain any of these words, or of all."""
    inputs = np.random.default_rng(0).standard_normal((_TRIALS, _STEPS, _INPUTS), np.float32)
    yield "| Model | Neurons | Runs | Preparation | Gradient | Ours | Ratio | Callback | PyTorch |"
    yield "|---" * 9 + "|"
    for name, case in CASES.items():
        for neurons in _NEURONS if not words or any(word in name for word in words) else ():
            try:
                yield f"| {name} | {neurons} | {' | '.join(_row(case, neurons, inputs))} |"
            except ModuleNotFoundError as error:
                print(f"{name} is left out: {error}", file=sys.stderr)
                break


def print_table(*words: str) -> None:
    print()
    for line in lines(words):
        print(line, flush=True)


if __name__ == "__main__":
    print_table(*sys.argv[1:])
