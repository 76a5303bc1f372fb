import copy

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

torch = pytest.importorskip("torch")
nn = torch.nn

import torch_loops as loops  # noqa: E402

from maxent_ppl.networks.live.translation.program import Program  # noqa: E402
from maxent_ppl.networks.live.translation.torch_tracing import trace  # noqa: E402

STEPS, N, KEY = 20, loops.N, jax.random.key(0)
U = np.random.default_rng(0).normal(size=(4, STEPS, 2)).astype(np.float32)


def translated(model, inputs=U):
    """Traced at zero inputs, so that nothing of the trials that it is tested on is kept."""
    model = copy.deepcopy(model).requires_grad_(False)
    return Program(trace(model, dict(model.named_parameters()), torch.zeros(inputs.shape)))


def scans(program, weights):
    equations = jax.make_jaxpr(program)(weights, U, KEY).eqns
    return [x.params["length"] for x in equations if x.primitive.name == "scan"]


def case(function, lengths, slow=False, name=None, **layers):
    marks = [pytest.mark.slow] * slow
    return pytest.param(function, layers, lengths, id=name or function.__name__, marks=marks)


@pytest.mark.parametrize(
    ("function", "layers", "lengths"),
    [
        case(loops.stacked, [STEPS], slow=True),
        case(loops.dale_inside, [STEPS]),
        case(loops.written_in_place, [STEPS]),
        case(loops.grown, [STEPS], slow=True),
        case(loops.grown_and_read, [STEPS - 1], slow=True),
        case(loops.state_without_trials, [STEPS - 1], slow=True),
        case(loops.last_step, [3 * STEPS], slow=True),
        case(loops.layer_by_layer, [STEPS, STEPS], slow=True),
        case(loops.by_the_clock, [7, 5, 7]),
        case(loops.every_other_step, [STEPS // 2], slow=True),
        case(loops.delayed, [STEPS], slow=True),
        case(loops.through_views, [STEPS]),
        case(
            loops.cells,
            [STEPS],
            slow=True,
            gru=lambda: nn.GRUCell(2, 3),
            lstm=lambda: nn.LSTMCell(3, 4, bias=False),
            rnn=lambda: nn.RNNCell(4, N, nonlinearity="relu"),
        ),
        case(loops.fused, [STEPS], name="rnn", core=lambda: nn.RNN(2, N, batch_first=True)),
        case(
            loops.fused,
            [STEPS] * 4,
            slow=True,
            name="gru",
            core=lambda: nn.GRU(2, N // 2, 2, batch_first=True, bidirectional=True),
        ),
        case(loops.fused, [STEPS], slow=True, name="lstm", core=lambda: nn.LSTM(2, 8, proj_size=N)),
        case(loops.feed_forward, [], slow=True, norm=lambda: nn.LayerNorm(N)),
    ],
)
@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_a_loop_becomes_a_scan_with_pytorchs_outputs_and_gradients(function, layers, lengths):
    model = loops.built(function, **layers)
    program, rng = translated(model), np.random.default_rng(1)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.tensor(rng.normal(0, 0.1, parameter.shape))
    weights = {name: x.detach().numpy().copy() for name, x in model.named_parameters()}
    expected = model(torch.tensor(U))
    expected.sin().sum().backward()

    def total(weights):
        outputs = program(weights, U, KEY)
        return jax.numpy.sin(outputs).sum(), outputs

    gradient, outputs = jax.jit(jax.grad(total, has_aux=True))(weights)
    assert_allclose(outputs, expected.detach(), atol=2e-5)
    for name, parameter in model.named_parameters():
        own = 0 if parameter.grad is None else parameter.grad
        assert_allclose(gradient[name], own, rtol=1e-4, atol=2e-4, err_msg=name)
    assert scans(program, weights) == lengths
    assert len(program.compiled_nodes) < 120
