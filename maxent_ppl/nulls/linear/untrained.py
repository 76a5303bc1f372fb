"""A recurrent network drawn from the task's maximum-entropy distribution, with no training."""

import numpy as np

from maxent_ppl.networks.rank_one import RankOneRNN
from maxent_ppl.support import checks, seeds
from maxent_ppl.tasks.decision import DecisionTask, require_decision_task
from maxent_ppl.tasks.task import Task

from .pinning import pinned_weights
from .solve import solve

_SILENCING = 5.0  # a context weight at which tanh has the gain 0.0002


def maxent_rnn(
    neurons: int = 4096,
    contexts: int = 2,
    seed: seeds.Seed = 0,
    *,
    task: DecisionTask | None = None,
    coupling: float = 0.4,
    feedback: float = 1.1,
    output_variance: float = 4.0,
    input_variance: float = 1.0,
) -> RankOneRNN:
    """Draw a rank-one tanh RNN that solves the decision task without any training.

    Its neurons come from a maximum-entropy distribution with binary gains, pinned so that the
    couplings are exact. The recurrent matrix is m nᵀ / N, and κ is the activity along m.

    Args:
        task: The decision task, of which only the target is used. By default, context c cues
            stimulus c.
        coupling: The strength of the input: mean(n D_c I_a) is this times the target.
        feedback: The strength of the recurrence, mean(n D_c m). Above 1, κ = 0 is unstable, and the
            network holds its choice.
        output_variance: E[n²].
        input_variance: E[I_a²] and E[m²].

    >>> maxent_rnn(512).linearize().coupling.round(6) + 0
    array([[0.4, 0. , 1.1],
           [0. , 0.4, 1.1]])
    """
    task, seed = require_decision_task(task), seeds.as_int(seed)
    contexts = checks.count(contexts, "contexts")
    neurons = checks.count(neurons, "neurons", minimum=contexts + 1)
    coupling = checks.positive(coupling, "coupling")
    feedback = checks.positive(feedback, "feedback")
    target = task.target_for(contexts, task.target.inputs if task.target else contexts)
    maxent = solve(
        Task(np.column_stack([coupling * target, np.full(contexts, feedback)])),
        output_variance=output_variance,
        input_variance=input_variance,
    )
    silent = 1 - maxent.sample(neurons, seed).gains
    rng = seeds.generator(seed, "maxent rnn")
    H = _SILENCING * silent * rng.choice([-1.0, 1.0], silent.shape)
    n, I = pinned_weights(maxent, 1 - np.tanh(H) ** 2, rng, np.tanh(H))
    settings = {"source": "maxent", "seed": seed, "target": maxent.coupling}
    settings |= {"output_variance": output_variance, "input_variance": input_variance}
    return RankOneRNN(I[:, -1], n, I[:, :-1], H, settings=settings)
