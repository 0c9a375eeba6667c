"""What a fit says of itself."""

import itertools
import math
from collections.abc import Hashable

from torch import Tensor

from ...data import format_table
from ..parameters import Full, IdentityPlusRankOne, Model
from .estimate import Estimate

# Of each parameter, so that a summary fits on a screen or two.
_ENTRIES_SHOWN = 24


def title_of(model: Model) -> str:
    """The family, the estimator and the structures."""
    how = "maximum likelihood" if model.method is None else f"{model.method} moment matching"
    title = f"{model.family.__name__} by {how}, covariance={model.asked_structure.option!r}"
    if model.asked_B_structure is not None:
        title += f", B={model.asked_B_structure.option!r}"
    return title + (f", shrinkage={model.shrinkage:g}" if model.shrinkage else "")


def cautions_of(estimate: Estimate) -> list[str]:
    """Each reason not to take the estimate at face value, with its remedy."""
    model, descent, cautions = estimate.gauge.model, estimate.descent, []
    if not descent.converged:
        cautions.append(
            f"The fit did not converge in {descent.iterations} iterations: {descent.message}. "
            "Raise max_iterations, or use a simpler structure or shrinkage."
        )
    floor = f"so it was stopped at a matrix that still works in {str(model.dtype).removeprefix('torch.')}"
    if "covariance" in descent.edges:
        structure = model.structure
        cautions.append(
            f"The best fit has a singular {'cov_diag' if structure.rank else 'covariance'}, {floor}. "
            f"For a fit clear of the edge, use covariance={structure.remedy!r}, a lower rank, or shrinkage "
            "(such as 0.05)."
        )
    if "B" in descent.edges and model.B_structure == IdentityPlusRankOne():
        cautions.append("The best fit has B = I, at the edge of B='rank1'. Use a family without B.")
    elif "B" in descent.edges:
        simpler = "B='rank1', 'diagonal' or 'isotropic'" if model.B_structure == Full() else "a simpler B"
        cautions.append(f"The best fit has a singular B, {floor}. Use more rows, {simpler}, or a known B.")
    if estimate.log_likelihood == -math.inf:
        cautions.append(
            "The matched B leaves some rows outside the support, so the log-likelihood is -inf. "
            "max_likelihood keeps them all inside."
        )
    return cautions


def table_of(
    params: dict[str, Tensor],
    errors: dict[str, Tensor] | None,
    groups: list[Hashable] | None,
    columns: list[Hashable] | None,
) -> list[str]:
    """The lines of a table with a row for each distinct entry of each parameter."""

    def label(name: str, index: tuple[int, ...]) -> str:
        names = {"loc": [groups, columns][-len(index) :], "cov_factor": [columns, None]}.get(
            name, [columns] * len(index)
        )
        parts = [str(i if labels is None else labels[i]) for i, labels in zip(index, names, strict=True)]
        return f"{name}[{', '.join(parts)}]" if parts else name

    rows = []
    for name, value in params.items():
        symmetric = name in ("covariance_matrix", "B")
        indices = (i for i in itertools.product(*map(range, value.shape)) if not symmetric or i[0] <= i[1])
        for index in itertools.islice(indices, _ENTRIES_SHOWN):
            rows.append(
                (label(name, index), f"{value[index]:.5g}", f"{errors[name][index]:.3g}" if errors else "")
            )
        if next(indices, None):
            rows.append((f"(the rest is in params[{name!r}])", "", ""))
    titles = ["", "estimate".rjust(12), "std. error"][: 3 if errors else 2]
    return format_table(dict(zip(titles, zip(*rows, strict=True), strict=False)), right=titles[1:])
