"""Tests whether MCMC draws from a `MaxEnt` have its variances and couplings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from maxent_ppl.inference.mixing import floored_mcse
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import Floats

from .parameters import LinearParameters
from .sampling import sample

REMEDY = "check the model, or use maxent.sample, which is exact."

_LISTED_CONTEXTS = 32  # beyond this, a context's off-diagonal couplings are averaged
# Exact draws serve as a reference for the true spread of each term.
_REFERENCE_NUMBERS = 5_000_000  # neurons × terms
_MIN_REFERENCE_NEURONS = 2000


class Terms(NamedTuple):
    """Named functions of one neuron, with their values at some draws and their expectations."""

    names: list[str]
    values: Float[np.ndarray, "*draws terms"]
    targets: Float[np.ndarray, " terms"]


def prepared(posterior: xr.Dataset, maxent: LinearParameters) -> xr.Dataset:
    """Check the shapes of the draws, and add Q to them.

    A draw is either one neuron, or several along the leading axis of each of w, I and D.
    """
    neurons = posterior["D"].shape[2:-1][:1] if "D" in posterior else ()
    for name, shape in {"D": (maxent.contexts,), "I": (maxent.inputs,), "w": ()}.items():
        found = posterior[name].shape[2:] if name in posterior else None
        if found != neurons + shape and (found is not None or name == "D"):
            raise InputError(
                f"Each draw of {name} should have shape {neurons + shape} for {maxent!r}, but the "
                f"fit has {found}. Keep every context and input, and use the distribution that was "
                "sampled."
            )
    D = posterior["D"]
    Q = (maxent.law.drive(D.values.astype(float)) ** 2).sum(-1)
    D = D.assign_attrs(discrete=maxent.gain_kind == "binary", squared=False)
    return posterior.assign(D=D, Q=(D.dims[:-1], Q))


def constraint_table(posterior: xr.Dataset, maxent: LinearParameters) -> pd.DataFrame:
    """Compare the mean of each constrained quantity with its target, in units of its MCSE."""
    present = [name for name in ("w", "I", "D") if name in posterior]
    neurons = posterior["D"].shape[2] if posterior["D"].ndim == 4 else None
    terms = _pooled_terms(maxent, {name: posterior[name].values for name in present}, neurons)
    mean, sd = terms.values.mean((0, 1)), terms.values.std((0, 1))
    count = max(_REFERENCE_NUMBERS // (len(mean) + 8), _MIN_REFERENCE_NEURONS)
    exact = sample(maxent, count, seed=0, pinned=False, activation=None)
    weights = {"w": exact.output_weights, "I": exact.input_weights, "D": exact.gains}
    exact_sd = _terms(maxent, {name: weights[name] for name in present}).values.std(0)
    mcse = floored_mcse(terms.values, exact_sd / np.sqrt(neurons or 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (mean - terms.targets) / mcse
    z = np.where((sd == 0) & ~np.isclose(mean, terms.targets, rtol=1e-9, atol=1e-12), np.inf, z)
    columns = {"mean": mean, "sd": sd, "mcse": mcse, "target": terms.targets, "z": z}
    return pd.DataFrame(columns, index=terms.names)


def _pooled_terms(
    maxent: LinearParameters, draws: Mapping[str, Floats], neurons: int | None
) -> Terms:
    """The terms at each draw, averaged over its neurons if it is a network."""
    if neurons is None:
        return _terms(maxent, {name: values.astype(float) for name, values in draws.items()})
    total: Floats | float = 0.0
    for i in range(neurons):  # one at a time, to bound the memory
        terms = _terms(maxent, {name: x[:, :, i].astype(float) for name, x in draws.items()})
        total += terms.values
    return terms._replace(values=np.divide(total, neurons))


def _terms(maxent: LinearParameters, neurons: Mapping[str, Floats]) -> Terms:
    D = neurons["D"]
    Q = (maxent.law.drive(D) ** 2).sum(-1, keepdims=True)
    parts = [Terms(["Q"], Q, np.array([maxent.law.achieved().mean_Q]))]
    if "w" in neurons and "I" in neurons:
        w, I = neurons["w"][..., None], neurons["I"]
        parts += [
            Terms(["w"], w, np.zeros(1)),
            Terms([f"I[{a}]" for a in range(maxent.inputs)], I, np.zeros(maxent.inputs)),
            Terms(["w^2"], w**2, np.array([maxent.output_variance])),
            Terms([f"I[{a}]^2" for a in range(maxent.inputs)], I**2, maxent.input_variance),
            *_couplings(maxent, w * D, I),
        ]
    names = [name for part in parts for name in part.names]
    values = np.concatenate([part.values for part in parts], axis=-1)
    return Terms(names, values, np.concatenate([part.targets for part in parts]))


def _couplings(maxent: LinearParameters, wD: Floats, I: Floats) -> list[Terms]:
    K, symmetry = maxent.contexts, maxent.task.symmetry
    if symmetry is None or K <= _LISTED_CONTEXTS:
        names = [f"w D[{c}] I[{a}]" for c, a in np.ndindex(K, maxent.inputs)]
        products = (wD[..., :, None] * I[..., None, :]).reshape(*I.shape[:-1], len(names))
        return [Terms(names, products, maxent.coupling.ravel())]
    others = (I.sum(-1, keepdims=True) - I) / (K - 1)
    return [
        Terms([f"w D[{c}] I[{c}]" for c in range(K)], wD * I, np.full(K, symmetry.diagonal)),
        Terms([f"w D[{c}] I[other]" for c in range(K)], wD * others, np.full(K, symmetry[1])),
    ]
