"""A short joint move of a layer's weights, after which it has a function and variances.

Gauss-Newton steps run along the spheres on which the variances are right. Each is the shortest
that would shrink the errors by a set factor, were the responses linear in the weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..layer import Layer
from ..responses import Responses
from ..support.checks import Floats
from .blocks import Singles, activate, singles, slope
from .linear_algebra import Features, conjugate_gradients, leading_features

_MOST_STEPS = 60
_MARGIN = 0.9  # of the tolerance, to aim at
_HELD = 2**25  # activations kept from one product to the next
_BLOCK = 2**18


class Pinned(NamedTuple):
    """The moved weights.

    Attributes:
        move: The root mean square change of a weight, in its standard deviations.
        error: The largest relative squared error of an outgoing weight's responses.
    """

    layer: Layer
    move: float
    error: float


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

    def pin(self, layer: Layer, tolerance: float, most_steps: int = _MOST_STEPS) -> Pinned:
        """The layer within `tolerance`, or as close to it as these neurons came."""
        start = layer.incoming / self._scales[0], layer.outgoing / self._scales[1]
        here = self._at(*start)
        allowed, errors, shrink = tolerance * self._power, self._errors(here), 0.1
        for _ in range(most_steps):
            if (errors <= 0.999 * allowed).all() or shrink > 0.98:
                break
            aims = np.maximum(_MARGIN * allowed, shrink * errors)
            dx, dw = self._step(here, aims, tolerance)
            there = self._at(here.x + dx, here.w + dw)
            before, hoped, after = (
                np.maximum(e / allowed, _MARGIN).sum()
                for e in (errors, np.minimum(aims, errors), self._errors(there))
            )
            if after < before:
                here, errors = there, self._errors(there)
            # Ask for less where the linear model failed, and for more where it held.
            gain = (before - after) / (before - hoped + 1e-30)
            shrink = shrink**0.4 if gain < 0.3 else max(shrink**1.5, 0.03) if gain > 0.7 else shrink
        x, w = (_unit(part.astype(float)) for part in (here.x, here.w))
        move = np.sqrt(np.mean(np.hstack([x - start[0], w - start[1]]) ** 2))
        moved = Layer(x * self._scales[0], w * self._scales[1], self._activation)
        return Pinned(moved, float(move), float((errors / self._power).max()))

    def _at(self, x: Floats, w: Floats) -> "_Linearised":
        return _Linearised(singles(_unit(x)), singles(_unit(w)), self._probes, self._activation)

    def _errors(self, here: "_Linearised") -> Floats:
        return np.sum((self._targets - here.responses) ** 2, axis=0)

    def _step(self, here: "_Linearised", aims: Floats, tolerance: float) -> tuple[Singles, Singles]:
        floor = tolerance * self._power.min() * min(len(here.x), 1000) / 300
        if self._features is None or floor < self._floor / 3:
            some = _Linearised(here.x[:512], here.w[:512], self._probes, self._activation)
            rng = np.random.default_rng(0)  # only the speed depends on it
            self._features = leading_features(some.mean_kernel, len(self._probes), floor, rng)
            self._floor = floor
        (directions, values, rest), misses = self._features, self._targets - here.responses
        along, shape = directions.T @ misses, misses.shape
        across = (np.sum(misses**2, axis=0) - np.sum(along**2, axis=0)).clip(0)
        ridge = _ridge(np.append(values, rest / 4 + 1e-12), np.vstack([along**2, across]), aims)
        inverse, other = 1 / (values[:, None] + ridge), 1 / (rest + ridge)
        basis = singles(directions)

        def product(flat: Floats) -> Floats:
            pull = flat.reshape(shape)
            return (here.forward(*here.backward(singles(pull))) + ridge * pull).ravel()

        def precondition(flat: Floats) -> Floats:
            pull = flat.reshape(shape)
            scaled = singles((inverse - other) * (basis.T @ singles(pull)))
            return (basis @ scaled + other * pull).ravel()

        pull = conjugate_gradients(product, precondition, misses.ravel(), accuracy=0.05, steps=40)
        return here.backward(singles(pull.reshape(shape)))


class _Linearised:
    """Standardised neurons, their responses, and the derivative J of those along the spheres."""

    def __init__(self, x: Singles, w: Singles, probes: Singles, activation: str) -> None:
        self.x, self.w, self._probes, self._activation = x, w, probes, activation
        self._held = None
        if len(x) * len(probes) <= _HELD:
            self._held = list(self._blocks())
        total = sum((a.T @ w[rows]).astype(float) for rows, a, _ in self._blocks())
        self.responses: Floats = total / len(x)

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

    def mean_kernel(self, basis: Floats) -> Floats:
        """The block of N J Jᵀ for an average outgoing weight, times `basis`."""
        basis, result = singles(basis), np.zeros(basis.shape)
        activity, gains = (np.vstack(part) for part in list(zip(*self._blocks(), strict=True))[1:])
        gains = gains * np.sqrt(np.mean(self.w**2, axis=1, keepdims=True))
        for column in self._probes.T:
            scaled = gains * column
            result += scaled.T @ (scaled @ basis)
        return (result + activity.T @ (activity @ basis)) / len(self.x)


def _unit(weights: Floats) -> Floats:
    return weights / np.sqrt(np.mean(weights**2, axis=0))


def _ridge(values: Floats, squares: Floats, aims: Floats) -> Floats:
    """For each outgoing weight, the ridge that leaves `aims` of the `squares` along eigenvectors."""
    low, high = np.full(len(aims), -30.0), np.full(len(aims), np.log(values[0]) + 5)
    for _ in range(20):
        ridge = np.exp(middle := (low + high) / 2)
        short = np.sum(squares * (ridge / (values[:, None] + ridge)) ** 2, axis=0) > aims
        low, high = np.where(short, low, middle), np.where(short, middle, high)
    return np.exp(low)
