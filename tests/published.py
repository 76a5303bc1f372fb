"""Twelve networks that labs have published, with their trials. They are not distributed."""

import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

import maxent_ppl as mp

FOLDER = Path(__file__).parents[2] / "shared" / "networks"


class Published(NamedTuple):
    """`options` are those of `read_network`, and `accuracy` is from an independent simulation."""

    file: str
    trials_file: str
    options: dict
    accuracy: float


def _row(file, trials, accuracy, prefix="", **options):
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


def paths(name):
    """The network's file and that of its trials. The calling test is skipped if they are absent."""
    files = FOLDER / PUBLISHED[name].file, FOLDER / PUBLISHED[name].trials_file
    if not all(file.exists() for file in files):
        pytest.skip(f"{PUBLISHED[name].file} or its trials are absent")
    return files


@cache
def load(name):
    """The network and its trials."""
    network, trials = paths(name)
    return mp.read_network(network, **PUBLISHED[name].options), mp.read_trials(trials)


if __name__ == "__main__":
    # The table in docs/your-network.md. The argument is a folder in which a rerun resumes.
    networks, trials = zip(*map(load, PUBLISHED), strict=True)
    table = mp.explain(dict(zip(PUBLISHED, networks, strict=True)), trials, out=sys.argv[1])
    print(table.drop(columns=["measure", "problems"]).to_string(float_format="{:.3g}".format))
