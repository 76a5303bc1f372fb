"""``maxent-ppl sample``."""

from typing import Annotated

from typer import Option

from . import options as o
from .output import Output, conclude_fit, print_maxent, shows_progress


@o.with_groups
def sample(
    *,
    contexts: o.Contexts = None,
    target: o.Target = None,
    solving: o.Solving,
    kernel: Annotated[str, Option(help="auto, nuts, gibbs or mixed-hmc.")] = "auto",
    chains: o.ChainCount = 4,
    draws: o.DrawCount = 1000,
    warmup: o.Warmup = None,
    thin: o.Thin = None,
    target_accept: o.TargetAccept = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    progress: o.Progress = None,
) -> None:
    """Solve for the distribution, sample it by MCMC, and diagnose the chains.

    Writes fit.nc and report.html.
    """
    output = Output(out, "fit.nc", "report.html")
    task = o.task_of(contexts, target)
    tuning = o.given(warmup=warmup, thin=thin, target_accept=target_accept)
    if "activation" in solving:  # check the sampler's options before the long solve
        from maxent_ppl.inference.kernels import choose_kernel
        from maxent_ppl.inference.request import SamplingRequest
        from maxent_ppl.inference.run import DEFAULTS

        options = tuning | {"kernel": kernel, "chains": chains, "draws": draws, "seed": seed}
        choose_kernel(SamplingRequest.checked(DEFAULTS | options, DEFAULTS).kernel, [])
    maxent = o.maxent_of(task, seed=seed, progress=shows_progress(progress), **solving)
    from maxent_ppl.inference.run import run_mcmc

    fit = run_mcmc(
        maxent,
        kernel=kernel,
        chains=chains,
        draws=draws,
        seed=seed,
        progress=shows_progress(progress),
        **tuning,
    )
    print_maxent(maxent)
    conclude_fit(fit, output, "fit.nc", show=[])
