"""Detects effect handlers that try to set a model's deterministic (derived) sites.

`condition` and `do` silently ignore a deterministic site. `substitute` overwrites it, but leaves
unchanged the sites that it is computed from. Either would give wrong draws without an error.
NumPyro sends a model no message about this, so this module reads the stack of handlers itself.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, plate

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray, NumPyroModel

_CENTERED = "Use model(marginalize=False, centered=True), where 'w' and 'I' are sample sites."
_OUTGOING = (
    "Call the model inside yours, and give the outgoing weights a normal site about "
    "'outgoing_mean' with variance 1 / (2 alpha)."
)
_REMEDIES = {
    "w": _CENTERED,
    "I": _CENTERED,
    "outgoing": _OUTGOING,
    "outgoing_mean": _OUTGOING,
    "Q": "Set the gains instead, or add a numpyro.factor on Q.",
    "D": "These gains are held fixed: solve with the gains that you want.",
}


class _Override(NamedTuple):
    """A value that a handler holds for a site."""

    handler: handlers.Messenger
    name: str  # with the prefixes of any scopes
    value: AnyArray

    @property
    def substitutes(self) -> bool:
        return isinstance(self.handler, handlers.substitute)

    def refusal(self, site: str, reason: str) -> InputError:
        return InputError(
            f"{type(self.handler).__name__} cannot set the site {self.name!r}, which {reason}. "
            f"{_REMEDIES[site]}"
        )


def replayed_values(
    sources: Mapping[str, str | None], outputs: Collection[str]
) -> dict[str, AnyArray]:
    """Refuse values for derived sites, unless they replay whole draws, as `Predictive` does.

    Args:
        sources: For each derived site, the site that it is computed from, if there is one.
        outputs: The sites that make up a whole neuron.

    Returns:
        The values to use for derived sites, if whole neurons are given without their sources.
    """
    replayed = {}
    for site, source in sources.items():
        for override in _overrides(site):
            if override.substitutes and source and any(_overrides(source)):
                continue
            if not (override.substitutes and all(any(_overrides(name)) for name in outputs)):
                raise override.refusal(site, "is computed from other sites")
            replayed[site] = override.value
    return replayed


def refuse_marginalized_weights(model: NumPyroModel, sites: Iterable[str] = "wI") -> None:
    """Refuse conditioning on weights that the model integrates out.

    Only handlers that wrap `model` itself count, since an enclosing model may have its own site
    "w".
    """
    for site in sites:
        for override in _overrides(site):
            wrapped = override.handler
            while isinstance(wrapped, handlers.Messenger):
                wrapped = wrapped.fn
            if wrapped is model and not override.substitutes:
                raise override.refusal(site, "this model integrates out")


def inside_plate() -> bool:
    return any(isinstance(handler, plate) for handler in _PYRO_STACK)


def _overrides(site: str) -> Iterator[_Override]:
    """The handlers that hold a value for a site, from the innermost outward."""
    # No real site has this type, so a function such as `init_to_sample` ignores the query.
    query = {"type": "query", "name": site, "value": None}
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.scope):
            handler.process_message(query)
        elif isinstance(handler, handlers.block):
            with suppress(KeyError):
                if handler.hide_fn(query):
                    return
        elif isinstance(handler, handlers.condition | handlers.substitute | handlers.do):
            value = None
            if handler.data is not None:
                value = handler.data.get(query["name"])
            elif not isinstance(handler, handlers.do):
                function = getattr(handler, "condition_fn", None) or handler.substitute_fn
                with suppress(KeyError):  # the function needs more of a site than its name
                    value = function(query)
            if value is not None:
                yield _Override(handler, str(query["name"]), value)
