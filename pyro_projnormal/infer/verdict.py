"""The last step of ``posterior``, and the one place that decides whether a fit has converged.

Each check gives the text of a fault, or nothing. A fit has converged if no check finds a fault.
"""

from ..results import Verdict
from .inference import ChainReport, Inference, worst
from .init import Start, has_free_gauge
from .settings import Settings
from .target import Target, fault_at
from .variational import Approximation

# Above this, importance weights have no usable mean (Vehtari et al. 2024).
_PARETO_K = 0.7
# Nats that a usable variational fit may miss by. The first is a spread some 30% off. The second is what a
# Gaussian loses on the length of a latent direction, which nothing depends on.
_KL_A_COORDINATE = 0.1
_KL_A_DIRECTION = 0.4
# The draws over which loc and Σ are watched for a common scale.
_GAUGE_DRAWS = 12


def judge(
    target: Target,
    start: Start,
    approximation: Approximation,
    inference: Inference,
    settings: Settings,
    directions: int,
) -> Verdict:
    """Whether the draws can be trusted, why, and if not, the remedy.

    Args:
        directions: how many latent vectors count only by their angle.
    """
    if inference.chains is not None:
        report = _chain_facts(inference.chains)
        fault = _chain_fault(inference.ran, inference.chains, target, settings)
    elif inference.ran == "svi":
        report = _variational_report(inference, target)
        fault = target.wall or _variational_fault(inference, target, approximation.size, directions)
    else:
        report = f"Converged in {inference.steps} step{'s' * (inference.steps != 1)}."
        fault = target.wall

    faults = [fault_at(target, inference.program, inference.draws)]
    # Chains need no more than a rough approximation, unless it also fitted the params.
    if inference.chains is None or start.program.trainable:
        faults.append(approximation.problem)
    faults += [fault, *start.problems]
    found = [text for text in faults if text]

    sentences = (found or [report])[:1]
    sentences += _notes(start, approximation, inference, settings) + target.cautions
    return Verdict(settings.method, not found, inference.steps, " ".join(sentences), inference.ran)


def judge_unchecked(approximation: Approximation) -> Verdict:
    """The verdict on a variational fit of which only the training is known."""
    report = (
        f"Converged in {approximation.steps} steps, to a variational approximation. It was not checked "
        "against the exact posterior, and its intervals may be too narrow."
    )
    return Verdict(
        "svi", not approximation.problem, approximation.steps, approximation.problem or report, "svi"
    )


def _figures(chains: ChainReport) -> str:
    """The chains' diagnostics, as part of a sentence."""
    diagnosis = chains.diagnosis
    figures = worst(diagnosis.mixing)
    site = chains.labels[int(diagnosis.mixing.r_hat.nan_to_num(0).argmax())]
    return (
        f"the largest R-hat is {figures['r_hat']:.3f}, at {site!r}, the least effective sample size is "
        f"{figures['ess']:.0f} in the bulk and {figures['ess_tail']:.0f} in the tails, and "
        f"{diagnosis.divergences} of {diagnosis.transitions} transitions diverged"
    )


def _chain_facts(chains: ChainReport) -> str:
    """What is said of chains that have passed."""
    return f"Converged: over {chains.num_run} chains, {_figures(chains)}."


def _chain_fault(ran: str, chains: ChainReport, target: Target, settings: Settings) -> str | None:
    """Why the chains have not converged and what to do, or None if they have."""
    diagnosis = chains.diagnosis
    if not diagnosis.warmed_up:
        remedy = f"Their warm-up was cut short. {_run_longer(ran, chains, settings)}"
    elif diagnosis.apart:
        remedy = (
            "They are in different modes, or far apart along a ridge. Fix what the data do not identify, "
            "start in one mode with init, or name the identified sites in monitor. Or they may only be slow. "
            f"{_run_longer(ran, chains, settings)}"
        )
    elif diagnosis.diverges():
        remedy = "The posterior has a funnel or a cliff. Tighten the scales' priors, or reparameterise."
        if ran == "nuts":
            remedy += " method='hmc' non-centres effects by itself."
    elif diagnosis.shortfall() > 1:
        remedy = f"They are too short. {_run_longer(ran, chains, settings)}"
    else:
        return None
    return f"The chains have not converged: {_figures(chains)}. {remedy} {target.wall or ''}".strip()


def _run_longer(ran: str, chains: ChainReport, settings: Settings) -> str:
    """How to lift the limit that stopped the chains."""
    if ran == "nuts":
        return "Raise num_samples and max_steps."
    if chains.is_out_of_budget and settings.max_seconds is not None:
        return "Raise max_seconds."
    if chains.is_out_of_budget:
        return "Use method='hmc', which has no limit on its time."
    remedy = f"Raise max_steps to {max(4 * settings.max_steps, 1000)}"
    if settings.method == "svi":
        remedy += ", with method='hmc'"
    return f"{remedy}."


def _remedy_for_approximation(target: Target) -> str:
    """How to get exact draws."""
    if target.is_fixed:
        return "Use method='hmc' for the exact posterior."
    return "Use method='hmc' for the exact posterior, once the model draws no random numbers of its own."


def _variational_fault(inference: Inference, target: Target, size: int, directions: int) -> str | None:
    """A fault if the fit is far from the posterior.

    Pareto k cannot decide that: it grows with the number of coordinates even where each is fitted well.
    """
    kl = inference.diagnostics["kl"]
    if kl <= _KL_A_COORDINATE * size + _KL_A_DIRECTION * directions:
        return None
    return (
        f"This is a variational approximation, and a poor one: it is at least {kl:.2g} nats from the "
        f"posterior, so its intervals may be far too narrow. {_remedy_for_approximation(target)}"
    )


def _variational_report(inference: Inference, target: Target) -> str:
    """What was checked of a usable variational fit, and what was not."""
    k = inference.diagnostics["pareto_k"]
    finding = "At its own draws it agrees with the posterior"
    if k > _PARETO_K:
        finding = "Its centres may be off, and its intervals too narrow, those of scales most of all"
    return (
        f"This is a variational approximation. {finding} (Pareto k is {k:.2f}). It cannot see another mode, "
        f"which may hold more mass. {_remedy_for_approximation(target)}"
    )


def _notes(start: Start, approximation: Approximation, inference: Inference, settings: Settings) -> list[str]:
    """What the reader of the draws should know, whether or not the fit converged."""
    notes = []
    if inference.chains is not None and inference.chains.is_relabelled:
        notes.append("The mixture's components were put in one order in every draw.")
    looks_for_gauge = inference.ran == "hmc" or (inference.ran == "svi" and settings.init is None)
    if looks_for_gauge and has_free_gauge(start, approximation.sample(_GAUGE_DRAWS)):
        notes.append("Only the priors set the common scale of loc and Σ, so read directions and ratios.")
    return notes
