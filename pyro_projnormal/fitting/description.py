"""A fit in words: its title, its cautions, and its table of parameters."""

import math
from collections.abc import Hashable, Mapping

from torch import Tensor

from ..results import parameter_table
from .estimate import Estimate
from .model import Model
from .sample import Sample
from .structures import Full, IdentityPlusRankOne

# How many entries of each parameter a summary lists, so that it fits on a screen or two.
ENTRIES_SHOWN = 24


def estimator_name(model: Model) -> str:
    """The estimator, in words."""
    if model.method is None:
        return "maximum likelihood"
    return f"{model.method} moment matching"


def title_of(model: Model) -> str:
    """The family and the structures."""
    title = f"{model.family.__name__}, covariance={model.asked_structure.option!r}"
    if model.axial:
        title += ", axial=True"
    if model.asked_B_structure is not None:
        title += f", B={model.asked_B_structure.option!r}"
    if model.shrinkage:
        title += f", shrinkage={model.shrinkage:g}"
    return title


def cautions_of(estimate: Estimate) -> list[str]:
    """Each reason not to take the estimate at face value, with its remedy."""
    model = estimate.gauge.model
    descent = estimate.descent
    cautions = []
    if not descent.converged:
        cautions.append(
            f"The fit did not converge in {descent.iterations} iterations: {descent.message}. "
            "Raise max_iterations, or use a simpler structure or shrinkage."
        )
    floor = f"so it was stopped at a matrix that still works in {str(model.dtype).removeprefix('torch.')}"
    if "covariance" in descent.edges and model.axial:
        cautions.append(
            f"The best fit has a singular covariance, {floor}. For a fit clear of the edge, use shrinkage "
            "(such as 0.1)."
        )
    elif "covariance" in descent.edges:
        structure = model.structure
        singular = "covariance"
        if structure.rank:
            singular = "cov_diag"
        cautions.append(
            f"The best fit has a singular {singular}, {floor}. "
            f"For a fit clear of the edge, use covariance={structure.remedy!r}, a lower rank, or shrinkage "
            "(such as 0.05)."
        )
    if "B" in descent.edges and model.B_structure == IdentityPlusRankOne():
        cautions.append("The best fit has B = I, at the edge of B='rank1'. Use a family without B.")
    elif "B" in descent.edges:
        if model.B_structure == Full():
            simpler = "B='rank1', 'diagonal' or 'isotropic'"
        else:
            simpler = "a simpler B"
        cautions.append(f"The best fit has a singular B, {floor}. Use more rows, {simpler}, or a known B.")
    if estimate.log_likelihood == -math.inf:
        cautions.append(
            "The matched B leaves some rows outside the support, so the log-likelihood is -inf. "
            "max_likelihood keeps them all inside."
        )
    return cautions


def _note_on_weights(sample: Sample | None) -> list[str]:
    """A sentence for the message, if the weights look like shares rather than frequencies."""
    if sample is None or sample.total > sample.count * (1 - 1e-6):
        return []
    return [
        f"The weights of the {sample.count} rows sum to {sample.total:.4g}, and AIC, BIC and standard errors "
        "take that as the number of observations."
    ]


def message_of(estimate: Estimate, sample: Sample | None) -> str:
    """How the search ended, any cautions, and notes on the scale and the weights."""
    sentences = []
    if estimate.descent.converged:
        sentences.append(f"{estimate.descent.message.capitalize()}.")
    sentences += cautions_of(estimate)
    if estimate.gauge.zero_mean:
        sentences.append(f"The scale is set by {estimate.gauge}.")
    return " ".join(sentences + _note_on_weights(sample))


def parameter_lines(
    params: Mapping[str, Tensor],
    errors: Mapping[str, Tensor] | None,
    columns: list[Hashable] | None,
    groups: list[Hashable] | None,
    axial: bool,
) -> list[str]:
    """The lines of a table with a row for each distinct entry of each parameter."""
    if axial:
        params = _of_axes(params, groups)
        errors = errors and _of_axes(errors, groups)
    shapes = {}
    statistics = {}
    labels = {}
    for name, value in params.items():
        shapes[name] = value.shape
        statistics[name] = {"estimate": value}
        if errors:
            statistics[name]["std. error"] = errors[name]
        if name == "loc" and value.dim() == 2:
            labels[name] = [groups, columns]
        elif name.startswith("cov_factor"):
            labels[name] = [columns, None]
        else:
            labels[name] = [columns] * value.dim()
    symmetric = [name for name in params if name.startswith(("covariance_matrix", "B"))]
    return parameter_table("", shapes, statistics, ENTRIES_SHOWN, labels, symmetric)


def _of_axes(values: Mapping[str, Tensor], groups: list[Hashable] | None) -> dict[str, Tensor]:
    """The parameters of an axial fit without loc, which is 0, and with each group's Σ under its own name."""
    of_covariance = {name: value for name, value in values.items() if name != "loc"}
    if groups is None:
        return of_covariance
    by_group = {}
    for group, label in enumerate(groups[:ENTRIES_SHOWN]):
        for name, value in of_covariance.items():
            by_group[f"{name}[{label}]"] = value[group]
    return by_group
