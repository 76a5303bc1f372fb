"""Pinning: a short move of all a layer's weights that gives it the right responses and variances.

Each column of weights stays on the sphere on which its variance is right. The move consists of
Levenberg-Marquardt steps along those spheres; see Nocedal and Wright (2006), "Numerical
Optimization", section 10.3. J denotes the Jacobian of the responses in the weights, and each step
is the shortest that would reduce the errors as much if the responses were linear.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from maxent_ppl.networks.layer import Layer
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.responses import Responses

from .solver.blocks import Singles, activate, singles, slope
from .solver.linear_algebra import Eigenbasis, conjugate_gradients, leading_features

_MAX_STEPS = 80
_MARGIN = 0.9  # the fraction of the tolerance to aim at
_SMALL_KERNEL = 2048  # with up to this many probes, it is faster to form J Jᵀ explicitly
_MAX_CACHED_ACTIVATIONS = 2**25  # kept from one product with J to the next
_BLOCK = 2**18  # activations computed at once
_PRECONDITIONER_NEURONS = 256
_PRECONDITIONER_STEPS = 15  # after which it is computed anew

# The ridge adapts to each step's gain ratio: the actual decrease of the error over the predicted
# one.
_GOOD_STEP = 0.5  # above this ratio, the ridge falls
_POOR_STEP = 0.25  # below this ratio, the ridge rises
_RIDGE_FALL_RANGE = (1.5, 4)  # it is divided by the error over the tolerance, within this range
_RIDGE_RISE = 3
_SHORT_STEP = 0.3  # a step that is cut to this fraction or less has its ratio discounted
_SHORT_STEP_DISCOUNT = 0.1

# Pinning gives up if _STALL_STEPS steps leave the excess error above _STALL_RATIO of what it was.
_STALL_STEPS = 12
_STALL_RATIO = 0.9


class Pinned(NamedTuple):
    """A pinned layer, and how the pinning went.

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
    """Pins layers to given responses. Reusing one for many layers saves its preconditioner."""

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
        self._features: Eigenbasis | None = None
        self._floor = np.inf

    def pin(self, layer: Layer, tolerance: float | Floats, most_steps: int = _MAX_STEPS) -> Pinned:
        """Move the layer to within `tolerance`, or as close to it as these neurons come."""
        start = layer.incoming / self._scales[0], layer.outgoing / self._scales[1]
        here = self._at(*start)
        errors, allowed = self._errors(here), 0.999 * tolerance * self._power
        ridge = None
        history: list[float] = []
        while (errors > allowed).any() and len(history) < most_steps:
            stale = (len(history) + 1) % _PRECONDITIONER_STEPS == 0
            features = self._features_near(here, allowed, stale=stale)
            misses = self._targets - here.responses
            if ridge is None:
                aims = np.clip(_MARGIN * allowed, errors / 10, _MARGIN * errors)
                ridge = _ridge(features, misses, aims)
            dx, dw = _shortest_step(here, misses, ridge, features)
            change = here.forward(dx, dw)
            # The linear solve is inexact and can overshoot, so take the best length along its step.
            fall, size = np.sum(misses * change / ridge), np.sum(change**2 / ridge) + 1e-300
            length = float(np.clip(fall / size, 0, 1))
            there = self._at(here.x + length * dx, here.w + length * dw)
            predicted_fall = length * (2 * fall - length * size) + 1e-300
            ratio = np.sum((errors - self._errors(there)) / ridge) / predicted_fall
            if not length > _SHORT_STEP:
                ratio *= _SHORT_STEP_DISCOUNT
            if ratio > 0:
                here, errors = there, self._errors(there)
            if ratio > _GOOD_STEP:
                divisor = np.clip(errors / allowed, *_RIDGE_FALL_RANGE)
                ridge = ridge / np.where(errors > allowed, divisor, 1)
            elif not ratio > _POOR_STEP:
                ridge = _RIDGE_RISE * ridge
            history.append(np.maximum(errors / allowed, 1).sum() - len(errors))
            if len(history) > _STALL_STEPS and history[-1] > _STALL_RATIO * history[-_STALL_STEPS]:
                break
        x, w = (_unit(part.astype(float)) for part in (here.x, here.w))
        move = np.sqrt(np.mean(np.hstack([x - start[0], w - start[1]]) ** 2))
        moved = Layer(x * self._scales[0], w * self._scales[1], self._activation)
        return Pinned(
            moved,
            move=float(move),
            error=float((errors / self._power).max()),
            reached=bool(all(errors <= allowed)),
        )

    def _at(self, x: Floats, w: Floats) -> "_Linearised":
        return _Linearised(singles(_unit(x)), singles(_unit(w)), self._probes, self._activation)

    def _errors(self, here: "_Linearised") -> Floats:
        return np.sum((self._targets - here.responses) ** 2, axis=0)

    def _features_near(self, here: "_Linearised", allowed: Floats, stale: bool) -> Eigenbasis:
        """Leading eigenvectors of J Jᵀ, as a preconditioner.

        They can be reused for other layers.
        """
        floor = allowed.min() * min(len(here.x), 1000) / 300
        if self._features is None or stale or floor < self._floor / 5:
            rows = slice(_PRECONDITIONER_NEURONS)
            some = _Linearised(here.x[rows], here.w[rows], self._probes, self._activation)
            rng, size = np.random.default_rng(0), len(self._probes)
            known = None if self._features is None else self._features.directions
            self._features = leading_features(some.mean_kernel(), size, floor, rng, known)
            self._floor = floor
        return self._features


def _shortest_step(
    here: "_Linearised", misses: Floats, ridge: Floats, features: Eigenbasis
) -> tuple[Singles, Singles]:
    """Compute Jᵀ (J Jᵀ + ridge)⁻¹ misses, by preconditioned conjugate gradients."""
    basis, other = singles(features.directions), 1 / (features.rest + ridge)
    extra = 1 / (features.values[:, None] + ridge) - other

    def product(flat: Floats) -> Floats:
        cotangent = flat.reshape(misses.shape)
        return (here.forward(*here.backward(singles(cotangent))) + ridge * cotangent).ravel()

    def precondition(flat: Floats) -> Floats:
        cotangent = flat.reshape(misses.shape)
        return (basis @ singles(extra * (basis.T @ singles(cotangent))) + other * cotangent).ravel()

    cotangent = conjugate_gradients(product, precondition, misses.ravel(), accuracy=0.1, steps=40)
    return here.backward(singles(cotangent.reshape(misses.shape)))


class _Linearised:
    """Neurons in standard units, their responses, and products with the Jacobian J."""

    def __init__(
        self,
        x: Float32[np.ndarray, "neurons incoming"],
        w: Float32[np.ndarray, "neurons outgoing"],
        probes: Float32[np.ndarray, "probes incoming"],
        activation: str,
    ) -> None:
        self.x, self.w, self._probes, self._activation = x, w, probes, activation
        self._cached = None
        if len(x) * len(probes) <= _MAX_CACHED_ACTIVATIONS:
            self._cached = list(self._blocks())
        total = sum((a.T @ w[rows]).astype(float) for rows, a, _ in self._blocks())
        self.responses: Floats = np.asarray(total) / len(x)

    def _blocks(self) -> Iterator[tuple[slice, Singles, Singles]]:
        if self._cached is not None:
            yield from self._cached
            return
        size = max(_BLOCK // len(self._probes), 64)
        for start in range(0, len(self.x), size):
            rows = slice(start, start + size)
            drive = self.x[rows] @ self._probes.T
            activity = activate(self._activation, drive)
            yield rows, activity, slope(self._activation, drive, activity.copy())

    def backward(self, cotangent: Singles) -> tuple[Singles, Singles]:
        """Compute N Jᵀ cotangent: the move that raises Σ cotangent · responses fastest."""
        dx, dw = np.empty_like(self.x), np.empty_like(self.w)
        for rows, activity, gains in self._blocks():
            dw[rows] = activity @ cotangent
            dx[rows] = (np.dot(self.w[rows], cotangent.T) * gains) @ self._probes
        return dx - self.x * np.mean(dx * self.x, 0), dw - self.w * np.mean(dw * self.w, 0)

    def forward(self, dx: Singles, dw: Singles) -> Floats:
        """Compute J (dx, dw): the change in the responses, to first order."""
        change = np.zeros(self.responses.shape)
        for rows, activity, gains in self._blocks():
            change += activity.T @ dw[rows] + (dx[rows] @ self._probes.T * gains).T @ self.w[rows]
        return change / len(self.x)

    def mean_kernel(self) -> Callable[[Floats], Floats]:
        """Return a function that multiplies by N J Jᵀ, averaged over the outgoing weights."""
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


def _ridge(features: Eigenbasis, misses: Floats, aims: Floats) -> Floats:
    """For each outgoing weight, bisect for the ridge whose step leaves the squared error `aims`."""
    along = (features.directions.T @ misses) ** 2
    squares = np.vstack([along, (np.sum(misses**2, axis=0) - along.sum(0)).clip(0)])
    values = np.append(features.values, features.rest / 4 + 1e-12)
    low, high = np.full(len(aims), -30.0), np.full(len(aims), np.log(values[0]) + 5)
    for _ in range(20):
        ridge = np.exp(middle := (low + high) / 2)
        short = np.sum(squares * (ridge / (values[:, None] + ridge)) ** 2, axis=0) > aims
        low, high = np.where(short, low, middle), np.where(short, middle, high)
    return np.exp(low)
