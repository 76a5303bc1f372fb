"""Networks that labs have published, with their trials. They are not distributed.

``python -m benchmarks.published FOLDER`` makes the table in docs/your-network.md. A rerun resumes.
"""

import random
import runpy
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import maxent_ppl as mp

FOLDER = Path(__file__).parents[2] / "shared" / "networks"


class Published(NamedTuple):
    """`options` are those of `read_network`, and `accuracy` is from an independent simulation.

    Where that gave a relative squared `error`, it is the figure to reproduce.
    """

    file: str
    trials_file: str
    options: dict[str, Any]
    accuracy: float | None
    error: float | None = None

    @property
    def paths(self) -> tuple[Path, Path]:
        return FOLDER / self.file, FOLDER / self.trials_file

    @property
    def present(self) -> bool:
        return all(path.exists() for path in self.paths)


def _row(file: str, trials: str, accuracy: float, prefix: str = "", **options: Any) -> Published:
    """`prefix` stands wherever a selection has an @."""
    options = {k: v.replace("@", prefix) if isinstance(v, str) else v for k, v in options.items()}
    return Published(file, f"trials/{trials}.npz", {"activation": "tanh"} | options, accuracy)


_SCALED = {"input_weights": "si*wi", "output_weights": "so*wo"}
_LOW_RANK = {"m": "m", "n": "n", **_SCALED}

PUBLISHED = {
    "mante_fr": _row(
        "mante_fr_fig1.pt",
        "mante",
        0.990,
        recurrent="wrec",
        **_SCALED,
        divided_by_n=False,
        noise=0.05,
    ),
    "mante_lr": _row("mante_lr_fig1.pt", "mante", 0.990, **_LOW_RANK, noise=0.05),
    "dms": _row("dms_rank2_500.pt", "dms", 0.993, **_LOW_RANK, noise=0.05),
    "romo": _row("romo_rank2_500.pt", "romo", 1.0, **_LOW_RANK, noise=0.005),
    "brody": _row(
        "brody_model_100_12",
        "brody",
        0.962,
        recurrent="wR",
        input_weights="wI",
        output_weights="wO",
        biases="bR",
        output_biases="bO",
        initial_state="h0",
        form="rate",
        step_size=1.0,
        divided_by_n=False,
    ),
    "mante_lab": _row(
        "mante_rnn_weights.npz",
        "mante_lab",
        0.990,
        recurrent="arr_1",
        input_weights="arr_0",
        output_weights="arr_2",
        step_size=0.1,
        noise=0.01,
        divided_by_n=False,
    ),
    "barbosa": _row(
        "barbosa_small_net.pth",
        "barbosa",
        1.0,
        m="rnn.m",
        n="rnn.n",
        input_weights="rnn.IA,rnn.IB,rnn.IXA,rnn.IXB",
        output_weights="fc",
        readout="state",
        step_size=0.25,
        noise=0.125,
        divided_by_n=False,
    ),
    "liu": _row(
        "liu_bptt_update1000.pth",
        "liu",
        1.0,
        prefix="model_state_dict.",
        recurrent="@fc_h2ah.weight",
        input_weights="@fc_x2ah.weight",
        output_weights="@fc_h2y.weight",
        biases="@fc_x2ah.bias",
        output_biases="@fc_h2y.bias",
        initial_state="@ah0",
        activation="rectified-tanh",
        step_size=0.1,
        divided_by_n=False,
    ),
    "cimen": _row(
        "cimen_trial1_current_rank4.pth",
        "cimen",
        1.0,
        prefix="model_state_dict.",
        m="@S_r.T",
        n="@S_l",
        input_weights="@W_in",
        output_weights="@W_out",
        biases="@bias_rec+@bias_in",
        readout="state",
        divided_by_n=False,
    ),
    "min": _row(
        "min_rank1_node01_1.pt",
        "min",
        0.980,
        m="rnn._L[:, 4]",
        n="rnn._L[:, 5]",
        input_weights="rnn._L[:, 0:4]",
        output_weights="4*rnn._L[:, 6]",
        noise=0.0063,
    ),
    "wang": _row(
        "wang_TFmodel3.pth",
        "wang",
        1.0,
        recurrent="recurrent_layer.weight",
        input_weights="input_layer.weight",
        output_weights="output_layer.weight",
        activation="relu",
        form="rate",
        noise=0.095,
        divided_by_n=False,
    ),
    "flesch": _row(
        "flesch_interleaved_run0.pkl",
        "flesch",
        1.0,
        input_weights="W_h",
        output_weights="W_o",
        biases="b_h",
        output_biases="b_o",
        activation="relu",
        divided_by_n=False,
    ),
}


def _whole(
    file: str,
    trials: str,
    accuracy: float | None = None,
    error: float | None = None,
    **options: Any,
) -> Published:
    return Published(file, f"trials/{trials}.npz", options, accuracy, error)


# Dale's law, gates, depth and many tasks. Their scores are without noise.
DIVERSE = {
    "psychrnn": _row(
        "psychrnn_saved_weights.npz",
        "psychrnn",
        1.0,
        recurrent="W_rec",
        input_weights="W_in",
        output_weights="W_out",
        biases="b_rec",
        output_biases="b_out",
        initial_state="init_state",
        activation="relu",
        step_size=0.1,
        divided_by_n=False,
    ),
    "pycog": _row(
        "pycog_savefile.pkl",
        "pycog",
        1.0,
        prefix="best.params.",
        input_weights="@0",
        recurrent="@1",
        output_weights="@2",
        biases="@3",
        output_biases="@4",
        initial_state="@5",
        activation="relu",
        divided_by_n=False,
    ),
    "kim": _whole(
        "kim_gonogo.mat",
        "kim",
        1.0,
        recurrent="(w@m)*som_m",
        input_weights="w_in",
        output_weights="w_out",
        output_biases="b_out",
        activation="sigmoid",
        step_size="1/(4+16*sigmoid(taus_gaus))",
        divided_by_n=False,
    ),
    "zhou": _row(
        "zhou_multitask.npz",
        "zhou",
        1.0,
        prefix="rnn/leaky_rnn_cell/",
        recurrent="@kernel[14:].T",
        input_weights="@kernel[:14]",
        biases="@bias",
        output_weights="output/weights",
        output_biases="output/biases",
        activation="softplus",
        form="rate",
        divided_by_n=False,
    ),
    "smc": _whole(
        "smc_reach_rnn_state_dict.pkl",
        "reach",
        error=0.0005,
        m="rnn.m",
        n="rnn.n",
        input_weights="rnn.w_inp*rnn.w_inp_scale",
        output_weights="rnn.w_out*rnn.w_out_scale",
        biases="rnn.b_rec",
        initial_state="x0+rnn.b_rec",
        activation="relu",
        readout="unbiased-rates",
        step_size=0.1,
    ),
    "golub": _whole("golub_flip_flop_net_6.pt", "flipflop"),  # every step has the right sign
    "keras_vanilla": _whole("keras_flipflop_vanilla.h5", "flipflop", error=0.0005),
    "keras_gru": _whole("keras_flipflop_gru.h5", "flipflop_late", error=0.0040),
    "mnist_keras": _whole("mnist_mlp.keras", "mnist", 0.9715),
    "mnist_torch": _whole("mnist_mlp.pth", "mnist", 0.9690, activation="relu"),
}
ALL = PUBLISHED | DIVERSE
PLAIN = (*PUBLISHED, "psychrnn", "pycog", "zhou", "keras_vanilla")  # `explain` takes these


@cache
def load(name: str) -> tuple[Any, mp.Trials]:
    network, trials = ALL[name].paths
    return mp.read_network(network, **ALL[name].options), mp.read_trials(trials)


_INITIAL_FILES = {"liu": "liu_update0.pth"}


def initial_of(name: str) -> Any:
    """The network as it was before training, for ``initial=``; None if its lab published none."""
    file = _INITIAL_FILES.get(name)
    return None if file is None else mp.read_network(FOLDER / file, **ALL[name].options)


# The function of make_trials.py, in that folder, that makes each lab's trials.
_GENERATORS = {"mante_lr": "mante", "mante_fr": "mante", "keras_gru": "flipflop_late"}
_GENERATORS |= dict.fromkeys(["keras_vanilla", "golub"], "flipflop")
_WHOLE_TASKS = ("liu", "flesch", "kim", "smc")  # their files have every trial that the task has
_BATCH = 1024


def task_of(name: str) -> Any:
    """A generator of the network's trials if there is one, and otherwise its file's `Trials`."""
    trials = load(name)[1]
    make = runpy.run_path(str(FOLDER / "make_trials.py"))["TASKS"].get(_GENERATORS.get(name, name))

    def batch() -> Any:
        rng = np.random.default_rng(random.getrandbits(32))  # `Trials.draw` seeds that
        return make(rng, _BATCH) if make else trials[rng.integers(len(trials), size=_BATCH)]

    return batch if make or name in _WHOLE_TASKS else trials


if __name__ == "__main__":
    networks, trials = zip(*map(load, PLAIN), strict=True)
    table = mp.explain(dict(zip(PLAIN, networks, strict=True)), trials, out=sys.argv[1])
    print(table.drop(columns=["measure", "problems"]).to_string(float_format="{:.3g}".format))
