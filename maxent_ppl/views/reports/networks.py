"""Pages for one distribution or one network."""

from typing import Literal

import numpy as np
import pandas as pd

from maxent_ppl.networks.interface import Names, PlainNetwork
from maxent_ppl.networks.layer import Layer
from maxent_ppl.networks.network import Network
from maxent_ppl.networks.populations import Grouping
from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.networks.training.result import TrainedNetwork
from maxent_ppl.nulls.interface import AnyMaxEnt, populations_caption

from .. import plots
from ..plots.weights import layer_planes, planes, plot_layer
from .page import Page, Picture, Section, Verdict, facts, picture, table

_SHOWN_RANK, _SHOWN_COLUMNS, _SHOWN_NEURONS = 4, 20, 2000


def weights_picture(
    network: Network, maxent: AnyMaxEnt | None, grouping: Grouping | None = None
) -> Picture:
    grouping = grouping or Grouping.checked((network.contexts, network.inputs))
    caption = "Each dot is a neuron, coloured by its gains."
    if maxent is not None:
        caption += " Ellipses are the maximum-entropy prediction at two standard deviations."
    return picture(
        lambda axes: plots.plot_weights(network, maxent, **vars(grouping), axes=axes),
        caption,
        len(planes(grouping)),
    )


def populations_section(network: Network, maxent: AnyMaxEnt | None) -> Section:
    tables = [table(network.populations().round(4), "In the neurons above.")]
    if maxent is not None:
        tables.insert(0, table(maxent.populations().round(4), f"{populations_caption(maxent)}."))
    return Section("Weights by population", [weights_picture(network, maxent), *tables])


def distribution_verdict(
    maxent: AnyMaxEnt, status: Literal["good", "neutral"], headline: str
) -> Verdict:
    lines = [maxent.evidence, *maxent.notes]
    if (task := maxent.task) and task.symmetry and not maxent.exact:
        coupling, target = maxent.coupling.diagonal().mean(), task.symmetry.diagonal
        lines.insert(
            1, f"Its coupling at zero stimulus is {coupling:.2f}; the task's is {target:g}."
        )
    return Verdict(status, headline, lines)


def maxent_page(maxent: AnyMaxEnt) -> Page:
    sections = [Section("Settings", [facts({**maxent.describe(), **maxent.settings})])]
    if maxent.task:
        sections.append(populations_section(maxent.sample_network(_SHOWN_NEURONS), maxent))
    else:
        sections += layer_sections(maxent.sample(_SHOWN_NEURONS).as_layer())
    if (verification := maxent.verification) is not None:
        caption = "The constraints, measured on new neurons. Indices count from 0."
        sections.append(Section("Verification", [table(verification, caption)]))
    verdict = distribution_verdict(maxent, "good", "A maximum-entropy distribution exists.")
    return Page("Maximum-entropy distribution", [verdict], sections)


def layer_sections(layer: Layer) -> list[Section]:
    """The weights of neurons that come from a distribution without contexts."""
    scatter = picture(
        lambda axes: plot_layer(layer, axes=axes),
        "Each dot is a neuron, with incoming weights x and outgoing weights w.",
        len(layer_planes(layer)),
    )
    moments, correlations = _weight_sections(layer, layer.names)
    return [Section(moments.title, [scatter, *moments.parts]), correlations]


def _weight_sections(layer: Layer, names: Names, hidden: slice = slice(0)) -> list[Section]:
    columns, omitted = [*names[0], *names[1]], [*names[0][hidden], *names[1][hidden]]
    weights = pd.DataFrame(np.hstack([layer.incoming, layer.outgoing]), columns=columns)
    weights = weights.drop(columns=omitted)
    moments = weights.agg(["mean", "std", "skew", "kurt"]).T.rename_axis("weight")
    moments.columns = ["mean", "standard deviation", "skewness", "excess kurtosis"]
    correlations = weights.corr().round(2).rename_axis("weight").iloc[:, :_SHOWN_COLUMNS]
    return [
        Section("Weights", [table(moments, "Over the neurons.")]),
        Section("Correlations", [table(correlations, "Over the neurons.")]),
    ]


def layer_page(network: PlainNetwork) -> Page:
    """The page for a network of plain neurons. Those with contexts have pages of their own."""
    lines = [
        "To learn how much of its structure its function forces, use explain; for its task, "
        "sample_ensemble."
    ]
    sections = [Section("Settings", [facts(network.settings)])] if network.settings else []
    if network.rank > _SHOWN_RANK:
        lines.append(f"Of m and n, the {_SHOWN_RANK} leading singular vectors are shown.")
    hidden = slice(_SHOWN_RANK, network.rank)
    sections += _weight_sections(network.as_layer(), network.weight_names(), hidden)
    return Page("Network", [Verdict("neutral", repr(network), lines)], sections)


def network_page(network: Network) -> Page:
    """The populations of a network, and the record of its training if it has one."""
    moments = {name: getattr(network, name) for name in ("output_variance", "input_variance")}
    sections = [
        Section("Settings", [facts({**network.settings, **moments, "coupling": network.coupling})]),
        populations_section(network, None),
    ]
    if not isinstance(network, TrainedNetwork):
        verdict = Verdict("neutral", repr(network), ["To test its structure, use compare."])
        return Page("Network", [verdict], sections)
    loss = picture(lambda axes: plots.plot_loss(network, axes=axes), "", size=(5, 3))
    sections.insert(1, Section("Training", [loss]))
    error = f"The relative squared error on fresh stimuli is {network.test_error:.2g}."
    verdict = Verdict("good", "Training converged.", [error])
    if not network.converged:
        advice = "Train with more steps or neurons."
        verdict = Verdict("bad", "Training stopped short.", [error, advice])
    return Page("Trained network", [verdict], sections)


def rank_one_page(rnn: RankOneRNN) -> Page:
    """The page of the network's linearisation, and its fixed points."""
    linear = network_page(rnn.linearize())
    fixed_points = [table(rnn.fixed_points(c), f"Context {c + 1}.") for c in range(rnn.contexts)]
    sections = [*linear.sections, Section("Fixed points under the cue alone", fixed_points)]
    lines = [f"The weights are those of its linearisation: w is n, and I{rnn.inputs + 1} is m."]
    if rnn.contexts == rnn.inputs:
        lines.insert(0, f"Its accuracy on the default decision task is {rnn.accuracy():.2f}.")
    return Page("Rank-one recurrent network", [Verdict("neutral", repr(rnn), lines)], sections)
