"""Why an ensemble keeps what it does of each array: phrases for `Ensemble.groups`, and notes."""

from collections.abc import Mapping

import numpy as np

from maxent_ppl.networks.connectivity import SYNAPTIC, Role
from maxent_ppl.networks.reading.reader import Reading
from maxent_ppl.support.formatting import listing

SIGNS_SET = "the model sets the signs"
GIVEN_RANGE = "the bounds were given"
OWN_RANGE = "it scales the state, so it keeps its own range"
NO_RANGE = "it scales the state, and has no range"
GIVEN_ZEROS = "as was asked"
MASKED = "under a mask in the model"
REGULAR = "they fill whole rows, columns, blocks or the diagonal"
ASSUMED = "assumed to be architecture, and not left by clamping"
PRUNED = "assumed to be architecture"
CLAMPED = "zeros outside the model's mask are free"
UNTRAINED = "training left them at their initial values, or only rescaled them"
NO_ROOM = "their scale and their overlap with the initial weights fix them"
PARTLY_UNTRAINED = "many weights are still at their initial values"

_ROLES = {
    "left": "factor m",
    "right": "factor n",
    "hidden": "between layers",
    "state": "initial state",
    "other": "unknown",
}
_NOTES = {
    PARTLY_UNTRAINED: (
        "Over a tenth of the weights of {names} are exactly at their initial values, and vary in "
        "the draws. If training could not change them, give frozen={{{first!r}: mask}}, with True "
        "for each such weight."
    ),
    OWN_RANGE: (
        "The model multiplies or divides its state by {names}, entry by entry, so the draws keep "
        "each within the range that it has in the network. For another range, give bounds="
        "{{{first!r}: (lowest, highest)}}."
    ),
    NO_RANGE: (
        "The model multiplies or divides its state by {names}, whose entries are all of one size, "
        "so the draws keep them fixed. To let an array vary, give bounds={{{first!r}: (lowest, "
        "highest)}}."
    ),
    ASSUMED: (
        "The exact zeros of {names} are held in every draw, as if they were architecture. The "
        "model shows no mask for them, so they may be left from clamping the signs in training. If "
        "so, give zeros={{{first!r}: False}}, or True only where a connection cannot exist."
    ),
    PRUNED: (
        "The exact zeros of {names} are held in every draw, as if they were architecture. If "
        "training left them, give zeros={{{first!r}: False}}."
    ),
    CLAMPED: (
        "The model masks {names}, but some exact zeros lie outside the mask. They were taken to be "
        "left from clamping the signs, and vary in the draws. To hold them, give zeros="
        "{{{first!r}: True}}."
    ),
}


def role(name: str, array: np.ndarray, known: Role, reading: Reading | None) -> str:
    """An array's role in words, with "as stored" if the model's use of it was not traced."""
    words = _ROLES.get(known.kind, known.kind)
    if known.layer and known.kind != "output":
        words += f", layer {known.layer + 1}"
    if name in unread({name: array}, reading):
        words += ", as stored"
    return words


def unread(arrays: Mapping[str, np.ndarray], reading: Reading | None) -> list[str]:
    """The arrays that may hold synapses, and were not followed to the matrices that are applied."""
    if reading is None:
        return []
    return [
        name
        for name, array in arrays.items()
        if name not in reading.keys
        and (reading.roles[name].kind in SYNAPTIC if name in reading.roles else array.ndim > 1)
    ]


def notes(remarks: Mapping[str, Mapping[str, str]]) -> list[str]:
    """A note for each assumption among the `remarks`, which are by array and then by topic."""
    found = []
    for remark, note in _NOTES.items():
        if names := [name for name, said in remarks.items() if remark in said.values()]:
            found.append(note.format(names=listing(names), first=names[0]))
    return found
