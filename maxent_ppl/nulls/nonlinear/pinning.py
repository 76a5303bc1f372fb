"""A short joint move of a layer's weights, after which it has a function and variances.

Levenberg-Marquardt steps run along the spheres on which the variances are right. Each is the
shortest that would shrink the errors as much, were the responses linear in the weights.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from maxent_ppl.networks.layer import Layer
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.responses import Responses

from .solver.blocks import Singles, activate, singles, slope
from .solver.linear_algebra import Features, conjugate_gradients, leading_features

_MOST_STEPS = 80
_MARGIN = 0.9  # of the tolerance, to aim at
_SMALL_KERNEL = 2048  # probes, up to which it is quicker to build J Jᵀ
_HELD = 2**25  # activations kept from one product to the next
_BLOCK = 2**18


class Pinned(NamedTuple):
    """The moved weights.

    Attributes:
        move: The root mean square change of a weight, in its standard deviations.
        error: The largest relative squared error of an outgoing weight's responses.
        reached: Whether every outgoing weight is within its tolerance.
    """

    layer: Layer
    move: float
    error: float
    reached: bool


class Pinner:
    """Keep one to pin many layers from the same distribution."""

    def __init__(
        self, responses: Responses, incoming_variance: Floats, outgoing_variance: Floats
    ) -> None:
        self._scales = np.sqrt(incoming_variance), np.sqrt(outgoing_variance)
        self._activation, self._probes = (
            responses.activation,
            singles(responses.probes * self._scales[0]),
        )
        self._targets = responses.targets / self._scales[1]
        power = np.sum(self._targets**2, axis=0)
        self._power = np.where(power > 0, power, len(self._targets))
        self._features: Features | None = None
        self._floor = np.inf

    def pin(self, layer: Layer, tolerance: float | Floats, most_steps: int = _MOST_STEPS) -> Pinned:
        """The layer within `tolerance`, or as close to it as these neurons came."""
        start = layer.incoming / self._scales[0], layer.outgoing / self._scales[1]
        here = self._at(*start)
        errors, allowed = self._errors(here), 0.999 * tolerance * self._power
        ridge = None
        history: list[float] = []
        while (errors > allowed).any() and len(history) < most_steps:
            features = self._features_near(here, allowed, stale=len(history) % 15 == 14)
            misses = self._targets - here.responses
            if ridge is None:
                aims = np.clip(_MARGIN * allowed, errors / 10, _MARGIN * errors)
                ridge = _ridge(features, misses, aims)
            dx, dw = _shortest_step(here, misses, ridge, features)
            change = here.forward(dx, dw)
            # An unfinished solve can overshoot, which the best length along its step mends.
            fall, size = np.sum(misses * change / ridge), np.sum(change**2 / ridge) + 1e-300
            length = float(np.clip(fall / size, 0, 1))
            there = self._at(here.x + length * dx, here.w + length * dw)
            hoped = length * (2 * fall - length * size) + 1e-300
            gain = np.sum((errors - self._errors(there)) / ridge) / hoped * (length > 0.3 or 0.1)
            if gain > 0:
                here, errors = there, self._errors(there)
            if gain > 0.5:
                ridge = ridge / np.where(errors > allowed, np.clip(errors / allowed, 1.5, 4), 1)
            elif not gain > 0.25:
                ridge = 3 * ridge
            history.append(np.maximum(errors / allowed, 1).sum())
            if len(history) > 12 and history[-1] - len(errors) > 0.9 * (history[-12] - len(errors)):
                break
        x, w = (_unit(part.astype(float)) for part in (here.x, here.w))
        move = np.sqrt(np.mean(np.hstack([x - start[0], w - start[1]]) ** 2))
        moved = Layer(x * self._scales[0], w * self._scales[1], self._activation)
        return Pinned(
            moved, float(move), float((errors / self._power).max()), bool(all(errors <= allowed))
        )

    def _at(self, x: Floats, w: Floats) -> "_Linearised":
        return _Linearised(singles(_unit(x)), singles(_unit(w)), self._probes, self._activation)

    def _errors(self, here: "_Linearised") -> Floats:
        return np.sum((self._targets - here.responses) ** 2, axis=0)

    def _features_near(self, here: "_Linearised", allowed: Floats, stale: bool) -> Features:
        """Eigenvectors of J Jᵀ. Only the speed depends on them, so they serve many layers."""
        floor = allowed.min() * min(len(here.x), 1000) / 300
        if self._features is None or stale or floor < self._floor / 5:
            some = _Linearised(here.x[:256], here.w[:256], self._probes, self._activation)
            rng, size = np.random.default_rng(0), len(self._probes)
            known = None if self._features is None else self._features.directions
            self._features = leading_features(some.mean_kernel(), size, floor, rng, known)
            self._floor = floor
        return self._features


def _shortest_step(
    here: "_Linearised", misses: Floats, ridge: Floats, features: Features
) -> tuple[Singles, Singles]:
    """Jᵀ (J Jᵀ + ridge)⁻¹ misses."""
    basis, other = singles(features.directions), 1 / (features.rest + ridge)
    extra = 1 / (features.values[:, None] + ridge) - other

    def product(flat: Floats) -> Floats:
        pull = flat.reshape(misses.shape)
        return (here.forward(*here.backward(singles(pull))) + ridge * pull).ravel()

    def precondition(flat: Floats) -> Floats:
        pull = flat.reshape(misses.shape)
        return (basis @ singles(extra * (basis.T @ singles(pull))) + other * pull).ravel()

    pull = conjugate_gradients(product, precondition, misses.ravel(), accuracy=0.1, steps=40)
    return here.backward(singles(pull.reshape(misses.shape)))


class _Linearised:
    """Standardised neurons, their responses, and the derivative J of those along the spheres."""

    def __init__(self, x: Singles, w: Singles, probes: Singles, activation: str) -> None:
        self.x, self.w, self._probes, self._activation = x, w, probes, activation
        self._held = None
        if len(x) * len(probes) <= _HELD:
            self._held = list(self._blocks())
        total = sum((a.T @ w[rows]).astype(float) for rows, a, _ in self._blocks())
        self.responses: Floats = np.asarray(total) / len(x)

    def _blocks(self) -> Iterator[tuple[slice, Singles, Singles]]:
        if self._held is not None:
            yield from self._held
            return
        size = max(_BLOCK // len(self._probes), 64)
        for start in range(0, len(self.x), size):
            rows = slice(start, start + size)
            drive = self.x[rows] @ self._probes.T
            activity = activate(self._activation, drive)
            yield rows, activity, slope(self._activation, drive, activity.copy())

    def backward(self, pull: Singles) -> tuple[Singles, Singles]:
        """N Jᵀ pull: the move that raises Σ pull · responses fastest."""
        dx, dw = np.empty_like(self.x), np.empty_like(self.w)
        for rows, activity, gains in self._blocks():
            dw[rows] = activity @ pull
            dx[rows] = (np.dot(self.w[rows], pull.T) * gains) @ self._probes
        return dx - self.x * np.mean(dx * self.x, 0), dw - self.w * np.mean(dw * self.w, 0)

    def forward(self, dx: Singles, dw: Singles) -> Floats:
        """J (dx, dw): the change in the responses."""
        change = np.zeros(self.responses.shape)
        for rows, activity, gains in self._blocks():
            change += activity.T @ dw[rows] + (dx[rows] @ self._probes.T * gains).T @ self.w[rows]
        return change / len(self.x)

    def mean_kernel(self) -> Callable[[Floats], Floats]:
        """Multiplication by the block of N J Jᵀ for an average outgoing weight."""
        activity, gains = (np.vstack(part) for part in list(zip(*self._blocks(), strict=True))[1:])
        gains = gains * np.sqrt(np.mean(self.w**2, axis=1, keepdims=True))
        if len(self._probes) <= _SMALL_KERNEL:
            kernel = activity.T @ activity + (gains.T @ gains) * (self._probes @ self._probes.T)
            return lambda basis: (kernel @ singles(basis)).astype(float) / len(self.x)

        def product(basis: Floats) -> Floats:
            parts = itertools.chain([activity], (gains * column for column in self._probes.T))
            total = sum((part.T @ (part @ singles(basis))).astype(float) for part in parts)
            return np.asarray(total) / len(self.x)

        return product


def _unit(weights: Floats) -> Floats:
    return weights / np.sqrt(np.mean(weights**2, axis=0))


def _ridge(features: Features, misses: Floats, aims: Floats) -> Floats:
    """For each outgoing weight, the ridge after whose step the squared misses would be `aims`."""
    along = (features.directions.T @ misses) ** 2
    squares = np.vstack([along, (np.sum(misses**2, axis=0) - along.sum(0)).clip(0)])
    values = np.append(features.values, features.rest / 4 + 1e-12)
    low, high = np.full(len(aims), -30.0), np.full(len(aims), np.log(values[0]) + 5)
    for _ in range(20):
        ridge = np.exp(middle := (low + high) / 2)
        short = np.sum(squares * (ridge / (values[:, None] + ridge)) ** 2, axis=0) > aims
        low, high = np.where(short, low, middle), np.where(short, middle, high)
    return np.exp(low)
