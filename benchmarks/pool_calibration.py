"""How often `pool` finds a departure among true draws, and among draws that are slightly tilted.

``python -m benchmarks.pool_calibration`` makes the table in docs/several-seeds.md.

Many ensembles of one layer are sampled with different seeds. A "network" is a draw of one of them
that is set against another, so it is a draw by construction. To plant an effect, draws are picked
with weights exp(z) in one statistic, which moves that statistic by about one standard deviation.
Several networks share each ensemble, and so its errors, as when chains have one seed.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.p_values import step_down_p_values
from maxent_ppl.nulls.ensemble.pooling.combine import judged_together
from maxent_ppl.nulls.ensemble.pooling.members import Member
from maxent_ppl.nulls.ensemble.verdict import BEYOND, DEPARTURES, GENERIC, SIGNIFICANT
from maxent_ppl.support.types import Options

PLANTED = "alignment of inputs with outputs"
POOLED, DONORS = 4, 3  # ensembles


def ensembles() -> list[Member]:
    network = mp.train(mp.Task(np.eye(2)), 16, tolerance=0.1, progress=False)
    trials = network.default_trials(count=64)
    options: Options = {"held_out": 0, "information": False, "progress": False, "effort": 0.2}
    found = [
        mp.sample_ensemble(network, trials, seed, **options) for seed in range(POOLED + DONORS)
    ]
    print(sum(one.ok for one in found), "of", len(found), "ensembles are ok")
    return [Member.of_ensemble(one) for one in found]


def with_network(member: Member, values: pd.Series) -> Member:
    """The same ensemble, with another network set against it."""
    table = member.table.assign(observed=values)
    own, mixed = table["observed"].to_numpy(), table["mixed"].to_numpy()
    departs = np.zeros(len(table), bool)
    error = table["error"].to_numpy()[mixed]
    departs[mixed] = step_down_p_values(own[mixed], member.draws[:, mixed], error) <= SIGNIFICANT
    z = (own - table["mean"]) / table["sd"]
    return replace(member, table=table.assign(z=z, verdict=np.where(departs, BEYOND, GENERIC)))


def study(members: list[Member], repeats: int) -> pd.DataFrame:
    donors = pd.concat(pd.DataFrame(one.draws, columns=one.table.index) for one in members[POOLED:])
    z = ((donors[PLANTED] - donors[PLANTED].mean()) / donors[PLANTED].std()).to_numpy()
    rng, rows = np.random.default_rng(0), []
    for tilt, count in [(0, 3), (0, 10), (1, 3), (1, 10)]:
        weights = softmax(tilt * z)
        for repeat in range(repeats // 3 if tilt else repeats):
            places = rng.integers(POOLED, size=count)
            picks = rng.choice(len(z), count, replace=False, p=weights)
            some = [
                with_network(members[i], donors.iloc[j]) for i, j in zip(places, picks, strict=True)
            ]
            table, p_value = judged_together(some, (), repeat)
            rows.append(
                {
                    "tilt": tilt,
                    "networks": count,
                    "effect": z[picks].mean(),
                    "rejected": p_value <= SIGNIFICANT,
                    "any departure": table["verdict"].isin(DEPARTURES).any(),
                    "found": table.loc[PLANTED, "verdict"] in DEPARTURES,
                    "found alone": table.loc[PLANTED, "departing"] / count,
                }
            )
    return pd.DataFrame(rows).groupby(["tilt", "networks"]).mean()


if __name__ == "__main__":
    print(study(ensembles(), int(sys.argv[1]) if sys.argv[1:] else 200).round(3).to_string())
