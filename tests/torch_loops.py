"""PyTorch models with loops of many forms. Each takes (trials, steps, 2) and gives (..., 2)."""

import math

import torch
from torch import nn
from torch.nn import functional as F

N = 6


class Loop(nn.Module):
    """The layers of a rate network, and any function of them and of the inputs."""

    def __init__(self, function, **layers):
        super().__init__()
        self.inp, self.rec, self.out = nn.Linear(2, N), nn.Linear(N, N), nn.Linear(N, 2)
        self.h0 = nn.Parameter(torch.randn(N))
        self.register_buffer("signs", torch.tensor([1.0] * 4 + [-1.0] * 2))
        self.extra, self.function = nn.ModuleDict(layers), function

    def step(self, u, h):
        return 0.8 * h + 0.2 * torch.tanh(self.inp(u) + self.rec(h))

    def zeros(self, x):
        return x.new_zeros(len(x), N)

    def forward(self, x):
        return self.function(self, x)


def stacked(m, x):
    h, outputs = m.zeros(x), []
    for t in range(x.shape[1]):
        h = m.step(x[:, t], h)
        outputs.append(m.out(h))
    return torch.stack(outputs, 1)


def dale_inside(m, x):
    h, rates = m.h0.expand(len(x), -1), []
    for u in x.unbind(1):
        h = h + 0.2 * (-h + F.relu(h) @ (m.rec.weight.abs() * m.signs).T + m.inp(u))
        rates.append(F.softplus(h))
    return m.out(torch.stack(rates).transpose(0, 1))


def written_in_place(m, x):
    W, drive = F.relu(m.rec.weight) @ torch.diag(m.signs), m.inp(x)
    h, out = torch.zeros(len(x), x.shape[1] + 1, N), torch.empty(*x.shape[:2], 2)
    for t in range(x.shape[1]):
        h[:, t + 1, :] = torch.tanh(h[:, t, :].clone() @ W.t() + drive[:, t, :])
        out[:, t : t + 1] = m.out(h[:, t + 1].clone()).unsqueeze(1)
    return out


def grown(m, x):
    h, out = m.zeros(x), torch.empty(0)
    for u in x.split(1, 1):
        h = m.step(u.squeeze(1), h)
        out = torch.cat([out, m.out(h)[:, None]], 1)
    return out


def grown_and_read(m, x):
    states = m.zeros(x)[:, None]
    for u in x.unbind(1):
        states = torch.cat([states, m.step(u, states[:, -1])[:, None]], 1)
    return m.out(states[:, 1:])


def state_without_trials(m, x):
    h, states = m.h0, []
    for u in x.transpose(0, 1):
        h = m.step(u, h)
        states.append(h)
    return torch.cat([m.out(h).unsqueeze(1) for h in states], 1)


def last_step(m, x):
    h = m.zeros(x)
    for u in x.unbind(1):
        for _ in range(3):
            h = m.step(u, h)
    return m.out(h)


def layer_by_layer(m, x):
    sequence = m.inp(x).unbind(1)
    for W in (m.rec.weight * 1, m.rec.weight * 0.5):
        h, states = m.zeros(x), []
        for u in sequence:
            h = torch.tanh(h @ W + u)
            states.append(h)
        sequence = states
    return m.out(torch.stack(sequence, 1))


def by_the_clock(m, x):
    """Numbers that change with the step, a pulse at one step, and other dynamics late."""
    h, outputs = m.zeros(x), []
    for t in range(x.shape[1]):
        h = m.step(x[:, t] * math.sin(t + 1), h) + torch.tensor(0.01 * t)
        if t == 7:
            h = h + m.h0
        if t > 12:
            h = torch.sin(h)
        outputs.append(m.out(h))
    return torch.stack(outputs, 1)


def every_other_step(m, x):
    h, outputs = m.zeros(x), []
    for t in range(x.shape[1]):
        h = m.step(x[:, t], h.detach() if t % 2 else h)
        outputs.append(m.out(h))
    return torch.stack(outputs, 1)


def delayed(m, x):
    states = [m.zeros(x)] * 3
    for t in range(x.shape[1]):
        states.append(m.step(x[:, t], states[-1]) + 0.3 * states[-3])
    return m.out(torch.stack(states[3:], 1))


def through_views(m, x):
    m.rec.weight.data.clamp_(min=-0.1)
    m.out.weight.data = m.out.weight.data.abs()
    W = m.rec.weight.clone()
    W.fill_diagonal_(0)
    W[:, 4:] *= -1
    W[W > 0.3] = 0.3
    W[m.signs < 0] *= 2
    with torch.no_grad():
        scale = W.norm()
    h, outputs = m.zeros(x), []
    for u in x.unbind(1):
        h = h @ W / scale + m.inp(u)
        h[:, 0] += 1
        h[:, ::2].tanh_()
        outputs.append(m.out(h))
    return torch.stack(outputs, -1).permute(0, 2, 1)


def cells(m, x):
    g = r = state = None
    outputs = []
    for u in x.unbind(1):
        g = m.extra.gru(u, g)
        state = m.extra.lstm(g, state)
        r = m.extra.rnn(state[0], r)
        outputs.append(m.out(r))
    return torch.stack(outputs, 1)


def fused(m, x):
    core = m.extra.core
    if core.batch_first:
        return m.out(core(x)[0])
    states, last = core(x.transpose(0, 1))
    return m.out(states.transpose(0, 1)) + last[0].sum(0).sum(-1)[:, None, None]


def feed_forward(m, x):
    return m.out(m.extra.norm(F.gelu(m.rec(F.elu(m.inp(x)))))).log_softmax(-1)


def built(function, **layers):
    """Each layer is given as a function that makes it."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Loop(function, **{name: make() for name, make in layers.items()}).eval()
