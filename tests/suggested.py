"""The options that `read_network` suggests, read back from its message."""

import shlex

import pytest

import maxent_ppl as mp

_NUMBERS = {"neuron_axis": int, "step_size": float}


def message(source, **options):
    with pytest.raises(mp.InputError) as error:
        mp.read_network(source, **options)
    return str(error.value)


def suggested(source, **options):
    """As arguments of `read_network`; None if there is no suggestion."""
    _, found, rest = message(source, **options).partition("trained the network:\n")
    if not found:
        return None
    words, arguments = iter(shlex.split(rest.splitlines()[0])), {}
    for flag in words:
        name = flag[2:].replace("-", "_")
        if name == "not_divided_by_n":
            arguments["divided_by_n"] = False
        else:
            arguments[name] = _NUMBERS.get(name, str)(next(words))
    return arguments
