"""``maxent-ppl posterior``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options as o
from .output import Output, conclude_fit, shows_progress


def posterior(
    contexts: o.Contexts = None,
    target: o.Target = None,
    prior_variance: Annotated[
        float, Option("--prior-variance", "--variance", help="The variance of the weights' prior.")
    ] = 2.0,
    neurons: o.Neurons = 200,
    temperature: o.Temperature = 0.1,
    network: Annotated[str, Option(help="gain-modulated, relu or erf.")] = "gain-modulated",
    gains: o.Gains = "binary",
    init: Annotated[
        Path | None, Option(metavar="FILE", help="Start at this network, saved by train.")
    ] = None,
    chains: o.ChainCount = 4,
    draws: o.DrawCount = 1000,
    warmup: o.Warmup = None,
    thin: o.Thin = None,
    target_accept: o.TargetAccept = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    progress: o.Progress = None,
) -> None:
    """Sample the Bayesian posterior of a finite network.

    Writes posterior.nc and report.html.
    """
    output = Output(out, "posterior.nc", "report.html")
    task = o.task_of(contexts, target)
    from maxent_ppl.files.storage.netcdf import load
    from maxent_ppl.nulls.posterior.finite import bayesian_posterior

    tuning = o.given(
        chains=chains,
        draws=draws,
        warmup=warmup,
        thin=thin,
        target_accept=target_accept,
        init=init and load(init),
        progress=shows_progress(progress),
    )
    fit = bayesian_posterior(
        task,
        neurons=neurons,
        prior_variance=prior_variance,
        temperature=temperature,
        network=network,
        gains=gains,
        seed=seed,
        **tuning,
    )
    conclude_fit(
        fit, output, "posterior.nc", show=["output_variance", "input_variance", "coupling"]
    )
