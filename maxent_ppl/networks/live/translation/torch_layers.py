"""PyTorch's fused recurrent layers and cells, written out so that a trace shows their steps."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import dropout, linear

from .graph import Argument

State = list[Tensor]  # h, and the c of an LSTM
Update = Callable[[Tensor, Tensor, State], State]  # from the input's drive and the recurrent one


def _plain(
    phi: Callable[[Tensor], Tensor], from_input: Tensor, recurrent: Tensor, _: State
) -> State:
    return [phi(from_input + recurrent)]


def _gru(from_input: Tensor, recurrent: Tensor, state: State) -> State:
    (fed_reset, fed_update, fed_new), (reset, update, new) = (
        from_input.chunk(3, 1),
        recurrent.chunk(3, 1),
    )
    new = torch.tanh(fed_new + torch.sigmoid(fed_reset + reset) * new)
    return [new + torch.sigmoid(fed_update + update) * (state[0] - new)]


def _lstm(from_input: Tensor, recurrent: Tensor, state: State) -> State:
    input_gate, forget, new, output_gate = (from_input + recurrent).chunk(4, 1)
    c = torch.sigmoid(forget) * state[1] + torch.sigmoid(input_gate) * torch.tanh(new)
    return [torch.sigmoid(output_gate) * torch.tanh(c), c]


def _cell(
    update: Update, x: Tensor, state: Tensor | Sequence[Tensor], *weights: Tensor | None
) -> Tensor | tuple[Tensor, ...]:
    w_ih, w_hh, b_ih, b_hh = (*weights, None, None)[:4]
    state = [state] if isinstance(state, Tensor) else list(state)
    new = update(linear(x, w_ih, b_ih), linear(state[0], w_hh, b_hh), state)
    return new[0] if len(new) == 1 else tuple(new)


def _layers(
    update: Update,
    x: Tensor,
    first: Tensor | Sequence[Tensor],
    weights: Sequence[Tensor],
    *options: Argument,
) -> tuple[Tensor, ...]:
    if not isinstance(weights, list | tuple):  # a packed sequence has one more argument before
        return NotImplemented
    biased, layers, dropout_rate, training, bidirectional, batch_first = options
    first = [first] if isinstance(first, Tensor) else first
    directions, axis = 1 + bidirectional, int(batch_first)
    each = len(weights) // (layers * directions)
    sequence, last = list(x.unbind(axis)), []
    for layer in range(layers):
        if layer:
            sequence = [dropout(step, dropout_rate, training) for step in sequence]
        passes = []
        for index in range(layer * directions, (layer + 1) * directions):
            own, state = weights[index * each : (index + 1) * each], [s[index] for s in first]
            order, outputs = -1 if index % directions else 1, []
            for step in sequence[::order]:
                new = _cell(update, step, state, *own[: 4 if biased else 2])
                state = [new] if isinstance(new, Tensor) else list(new)
                if each % 2:  # an LSTM's projection
                    state[0] = linear(state[0], own[-1])
                outputs.append(state[0])
            passes.append(outputs[::order])
            last.append(state)
        sequence = [torch.cat(steps, 1) for steps in zip(*passes, strict=True)]
    return torch.stack(sequence, axis), *(torch.stack(part) for part in zip(*last, strict=True))


_UPDATES: dict[str, Update] = {
    "rnn_tanh": partial(_plain, torch.tanh),
    "rnn_relu": partial(_plain, torch.relu),
    "gru": _gru,
    "lstm": _lstm,
}
WRITTEN_OUT: dict[Callable[..., Argument], Callable[..., Argument]] = {
    getattr(torch, name + suffix): partial(function, update)
    for name, update in _UPDATES.items()
    for suffix, function in (("", _layers), ("_cell", _cell))
}
