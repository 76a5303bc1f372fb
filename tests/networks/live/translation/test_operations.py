"""Each operation against PyTorch's, at points that include the kinks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

torch = pytest.importorskip("torch")
F = torch.nn.functional

from maxent_ppl.networks.live.translation.program import Program  # noqa: E402
from maxent_ppl.networks.live.translation.torch_tracing import trace  # noqa: E402

X = np.array([[0, 1, -1, 0.5], [2.5, -0.3, 0, 0], [-4, 0.7, 0.7, 30]], np.float32)
ROWS, ONES = torch.tensor([2, 0]), torch.ones(4)


def activations(x):
    plain = F.relu, F.relu6, F.elu, F.selu, F.gelu, F.silu, F.mish, F.leaky_relu, F.hardtanh
    more = F.softplus, F.softsign, F.logsigmoid, F.hardsigmoid, F.hardswish, F.glu, F.normalize
    return [
        *(function(x) for function in (*plain, *more, torch.erf, torch.erfc, torch.sigmoid)),
        *(F.celu(x, 0.5), F.gelu(x, approximate="tanh"), F.prelu(x, x[0]), F.threshold(x, 0.5, 2)),
        *(F.softplus(x, 2, 1), x.softmax(0), x.log_softmax(1), F.layer_norm(x, (4,), x[0], x[1])),
        F.batch_norm(x, ONES, 2 * ONES, x[0], x[1]),
    ]


def arithmetic(x):
    y, positive = x.flip(0), x.square() + 0.5
    return [
        *(x.abs(), x.sign(), x.clamp(0, 1), x.clamp_min(0), x.clamp_max(0.5), x.clamp(max=y)),
        *(x.maximum(y), x.minimum(0 * x), 1 - x, 2 / positive, x**2.0, 1.1**x, positive**0.3),
        *(x.add(y, alpha=3), x.sub(y, alpha=2), x.addcmul(y, x, value=2), x.addcdiv(y, positive)),
        *(x.lerp(y, 0.3), x % 0.8, x.fmod(0.8), x.div(0.8, rounding_mode="trunc"), x.round()),
        *(positive.rsqrt(), positive.log1p(), x.atan2(positive), x.logaddexp(y), x.nan_to_num()),
        *(torch.where((x > 0) & ~(y >= 1), x, 2.0), x.masked_fill(x < 0, 3), (x > 0) * 0.5 * x),
        *(x.long() / 2 + x, x.double().float()),
    ]


def reductions(x):
    square = x[:, :3] / 4
    return [
        *(x.sum(), x.mean(0), x.prod(1), x.amax(1), x.max(), x.max(1).values, x.min(0, True)[0]),
        *(x.var(1), x.std(0, unbiased=False), x.norm(), x.norm(1, 0), (0 * x).norm(dim=1)),
        *(x.logsumexp(0), x.cumsum(1), x.cumprod(0), x.argmax(1) * x[:, 0], square.trace()),
        *(x @ x[0], x[0] @ x[1], torch.einsum("ij,kj->ik", x, x), torch.outer(x[0], x[1])),
        *(torch.addmm(square, x, x.T, beta=0.5, alpha=2), torch.matrix_exp(square)),
        F.conv1d(x[None], x[:2, :3, None].expand(2, 3, 2), x[0, :2], stride=2, padding=1),
    ]


def rearrangements(x):
    written = x.clone()
    written[ROWS] = 2 * x[:2]
    written.T[1:3].mul_(3)
    written.diagonal().add_(x[0, :3])
    written.view(-1)[-1] = 0
    return [
        *(written, x.tril(), x.triu(1), x.roll(1, 1), x.roll(2), x.repeat(2, 1, 2), x[0].diag()),
        *(x.diag(), x[:, ::2], x[ROWS], x[:, ROWS], x.index_select(0, ROWS), x.unfold(1, 2, 1)),
        *(x.gather(1, ROWS.expand(3, 2)), F.embedding(ROWS, x), F.pad(x, (1, 0, 0, 2), value=3)),
        *(torch.block_diag(x, x[:1]), torch.cat([x, x[:, :1]], -1), x[-1, -2:], *x.chunk(2, -1)),
        x.repeat_interleave(2, 0),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("group", [activations, arithmetic, reductions, rearrangements])
def test_values_and_jacobians_are_pytorchs(group):
    def joined(x):
        return torch.cat([y.flatten() for y in group(x)])

    program = Program(trace(joined, {}, torch.ones(X.shape)))

    def function(x):
        return (y := program({}, x, jax.random.key(0))), y

    jacobian, values = jax.jit(jax.jacfwd(function, has_aux=True))(X)
    x = torch.tensor(X)
    ends = np.cumsum([y.numel() for y in group(x)])[:-1]
    expected = joined(x), torch.autograd.functional.jacobian(joined, x)
    for found, own in zip((values, jacobian), expected, strict=True):
        parts = zip(np.split(found, ends), np.split(own.numpy(), ends), strict=True)
        for index, (part, own_part) in enumerate(parts):
            assert_allclose(part, own_part, rtol=2e-5, atol=1e-5, err_msg=f"Result {index}")
