"""What the handlers around a model ask of its derived sites.

`condition` and `do` pass over a deterministic site without a word, and `substitute` overwrites it
while the sites that it comes from go their own way. No message tells a model about either, so this
module reads the stack of handlers.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, plate

from maxent_ppl.support.errors import InputError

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


class _Request(NamedTuple):
    handler: Any
    name: str  # with the prefixes of any scopes
    value: Any

    @property
    def substitutes(self) -> bool:
        return isinstance(self.handler, handlers.substitute)

    def refusal(self, site: str, reason: str) -> InputError:
        return InputError(
            f"{type(self.handler).__name__} cannot set the site {self.name!r}, which {reason}. "
            f"{_REMEDIES[site]}"
        )


def replayed_values(sources: Mapping[str, str | None], outputs: Collection[str]) -> dict[str, Any]:
    """Refuse a value for a derived site unless it is part of a draw, as `Predictive` replays them.

    Args:
        sources: For each derived site, the site that it is computed from, if there is one.
        outputs: The sites that make up a whole neuron.

    Returns:
        The values to use for derived sites, if whole neurons are given without their sources.
    """
    replayed = {}
    for site, source in sources.items():
        for request in _requests(site):
            if request.substitutes and source and any(_requests(source)):
                continue
            if not (request.substitutes and all(any(_requests(name)) for name in outputs)):
                raise request.refusal(site, "is computed from other sites")
            replayed[site] = request.value
    return replayed


def refuse_marginalized_weights(model: Any, sites: Iterable[str] = "wI") -> None:
    """Only handlers on `model` itself count: a model around it may have a "w" of its own."""
    for site in sites:
        for request in _requests(site):
            wrapped = request.handler
            while isinstance(wrapped, handlers.Messenger):
                wrapped = wrapped.fn
            if wrapped is model and not request.substitutes:
                raise request.refusal(site, "this model integrates out")


def inside_plate() -> bool:
    return any(isinstance(handler, plate) for handler in _PYRO_STACK)


def _requests(site: str) -> Iterator[_Request]:
    """The handlers that hold a value for a site, from the innermost outward."""
    # Of a type that no site has, so that a function such as `init_to_sample` leaves it alone.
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
                with suppress(KeyError):  # it wants more of a site than the name
                    value = function(query)
            if value is not None:
                yield _Request(handler, str(query["name"]), value)
