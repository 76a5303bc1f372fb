import jax
import jax.numpy as jnp
import numpy as np
import pytest
from live_models import KEY, TRIALS, U, check_against_own, check_noise, kinds, norm_of, redrawn
from numpy.testing import assert_allclose

import maxent_ppl as mp
from maxent_ppl.networks.live.equal import equal_plain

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


class NoisyCell(nn.Module):
    @nn.compact
    def __call__(self, carry, x):
        return carry, nn.Dense(2)(x) + jax.random.normal(self.make_rng("noise"), (len(x), 2))


class Scanned(nn.Module):
    streams: tuple[str, ...]

    @nn.compact
    def __call__(self, x):
        split = {name: name == "noise" for name in self.streams}
        scan = nn.scan(NoisyCell, {}, "params", split_rngs=split, in_axes=1, out_axes=1)
        return scan(name="cell")(0.0, x)[1]


def test_a_scan_gets_new_noise_at_each_step():
    dense = {"kernel": np.ones((3, 2), np.float32), "bias": np.zeros(2, np.float32)}
    variables, silence = {"params": {"cell": {"Dense_0": dense}}}, np.zeros((41, 40, 3))
    network = mp.as_network(Scanned(("params", "noise")), variables)
    for outputs in network.run(mp.Trials(silence)), network.as_given()(silence):
        assert np.var(outputs, axis=1, ddof=1).mean() == pytest.approx(1, abs=0.1)  # 4 errors
    with pytest.warns(mp.MaxEntWarning, match="same at every step.*'noise': True"):
        mp.as_network(Scanned(("params",)), variables).function(network.weights, U, KEY)


class Flagged(nn.Module):
    train: bool = True
    always: bool = False

    @nn.compact
    def __call__(self, x):
        return nn.Dropout(0.5, deterministic=not (self.train or self.always))(nn.Dense(2)(x))


class FlaggedNnx(nnx.Module):
    def __init__(self, always):
        self.out, self.drop = nnx.Linear(3, 2, rngs=nnx.Rngs(0)), nnx.Dropout(0.5, rngs=nnx.Rngs(0))
        self.training, self.always = True, always

    def __call__(self, x):
        return self.drop(self.out(x), deterministic=not (self.training or self.always))


def test_dropout_is_turned_off_by_a_field_or_else_gets_a_warning():
    nested = nn.Sequential([Flagged(), nn.Dropout(0.5, deterministic=False)])
    variables = nested.init(KEY, U)
    for network in mp.as_network(nested, variables), mp.as_network(FlaggedNnx(always=False)):
        bias, kernel = network.weights.values()
        assert_allclose(network.run(TRIALS), U @ kernel + bias, atol=1e-6)
        assert_allclose(network.as_given()(U), U @ kernel + bias, atol=1e-6)
    stuck = nn.Sequential([Flagged(always=True)])
    for network in mp.as_network(stuck, variables), mp.as_network(FlaggedNnx(always=True)):
        with pytest.warns(mp.MaxEntWarning, match="dropout stays on"):
            network.function(network.weights, U, KEY)


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.SpectralNorm(nn.Dense(9, use_bias=False))(x, update_stats=False)


@pytest.mark.slow
def test_every_draw_has_a_spectral_norm_of_one():
    x, rngs = np.eye(9, dtype=np.float32), nnx.Rngs(0)
    inner = nnx.Linear(9, 9, use_bias=False, rngs=rngs)
    for model in Normalised().bind(Normalised().init(KEY, x)), nnx.SpectralNorm(inner, rngs=rngs):
        network = mp.as_network(model)
        assert_allclose(network.run(mp.Trials(x)), model(x), atol=1e-6)
        draw = redrawn(network)
        assert np.linalg.norm(draw.run(mp.Trials(x)), 2) == pytest.approx(1, abs=1e-5)
        assert norm_of(draw.as_given(), 9) == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_a_cell_equals_the_frameworks_own_loop():
    cell = nn.LSTMCell(4)
    variables = cell.init(KEY, cell.initialize_carry(KEY, U[:, 0].shape), U[:, 0])
    expected = nn.RNN(cell).apply({"params": {"cell": variables["params"]}}, U)
    assert_allclose(mp.as_network(cell, variables).run(TRIALS), expected, atol=1e-6)
    cell = nnx.GRUCell(3, 4, rngs=nnx.Rngs(0))
    assert_allclose(mp.as_network(cell).run(TRIALS), nnx.RNN(cell)(U), atol=1e-6)


def test_products_are_in_full_precision_and_rounded_ones_keep_their_activity():
    def rounded(a, b, *arguments, **options):
        a, b = (jax.lax.reduce_precision(x, 8, 10) for x in (a, b))
        return jax.lax.dot_general(a, b, *arguments, **options)

    layers = [nn.Dense(8, dot_general=rounded), jnp.tanh, nn.Dense(2, dot_general=rounded)]
    model, x = nn.Sequential(layers), U.reshape(-1, 3)
    network = mp.as_network(model, model.init(KEY, x))
    rates = network.functions_for(mp.Trials(x))[1](network.weights, x, KEY)
    assert_allclose(rates, np.tanh(x @ network.weights["layers_0.kernel"]), atol=5e-3)
    with pytest.raises(mp.InputError, match="rounded its products"):
        equal_plain(network, mp.Trials(x))
    gradient = jax.jit(jax.grad(lambda w: network.function(w, x, KEY).sum()))
    products = [x for x in gradient.lower(network.weights).as_text().splitlines() if ".dot_" in x]
    assert len(products) > 2
    assert all("HIGHEST" in product for product in products)
