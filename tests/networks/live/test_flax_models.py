import jax
import pytest
from live_models import KEY, U, check_against_own, check_noise, kinds

import maxent_ppl as mp

nn = pytest.importorskip("flax.linen")
nnx = pytest.importorskip("flax.nnx")


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x, train=True):
        h = nn.BatchNorm(use_running_average=not train)(nn.RNN(nn.GRUCell(4))(x))
        return nn.Dense(3)(nn.Dropout(0.5, deterministic=not train)(h)) + x, h


class NoisyLinen(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(x + jax.random.normal(self.make_rng("noise"), x.shape))


class Nnx(nnx.Module):
    def __init__(self, rngs):
        self.rnn, self.out = nnx.RNN(nnx.GRUCell(3, 4, rngs=rngs)), nnx.Linear(4, 2, rngs=rngs)
        self.norm, self.drop = nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, x):
        return self.out(self.drop(self.norm(self.rnn(x))))


class NoisyNnx(nnx.Module):
    def __init__(self, rngs):
        self.first, self.rngs = nnx.Linear(3, 3, rngs=rngs), rngs
        self.tied = self.first

    def __call__(self, x):
        return self.tied(self.first(x) + jax.random.normal(self.rngs(), x.shape))


@pytest.mark.slow
def test_linen():
    variables = jax.jit(Linen().init)(KEY, U)
    variables["batch_stats"] = jax.tree.map(lambda x: x + 1, variables["batch_stats"])
    network, bound = mp.as_network(Linen(), variables), Linen().bind(variables)
    apply = jax.jit(lambda variables: Linen().apply(variables, U, train=False)[0])
    check_against_own(network, bound, lambda module: apply(module.variables))
    assert mp.as_network(bound).weights.keys() == network.weights.keys()
    assert [
        kinds(network)[f"{name}.kernel"] for name in ("GRUCell_0.ir", "GRUCell_0.hn", "Dense_0")
    ] == ["input", "recurrent", "output"]
    with pytest.raises(mp.InputError, match="Give its variables"):
        mp.as_network(Linen())


def test_nnx():
    @nnx.jit
    def evaluated(module):
        module = nnx.clone(module)
        module.eval()
        return module(U)

    module = nnx.jit(lambda: Nnx(nnx.Rngs(0)))()
    network = mp.as_network(module)
    check_against_own(network, module, evaluated)
    assert not module.drop.deterministic
    assert network.roles()["rnn.cell.dense_h.kernel"][:3] == (
        "recurrent",
        1,
        ("reset", "update", "candidate"),
    )


@pytest.mark.slow
def test_noise_comes_from_the_key():
    check_noise(mp.as_network(NoisyLinen(), NoisyLinen().init(KEY, U)["params"]))
    module = NoisyNnx(nnx.Rngs(0))
    count, network = int(module.rngs.default.count[...]), mp.as_network(module)
    check_noise(network)
    assert module.rngs.default.count[...] == count
    assert sorted(network.weights) == ["first.bias", "first.kernel"]
