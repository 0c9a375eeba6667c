"""The log density of many trials on the sphere that share a covariance and a few drives.

It depends on a trial through y'Σ⁻¹y and y'Σ⁻¹μ alone. Both come from matrix products with the data, so
neither it nor its gradient needs an array of trials x neurons, which is where the general density spends
its time. In float64 the difference μ'Σ⁻¹μ − α² loses nothing that matters.
"""

import torch
from torch import Tensor

from ...maths import diagonal, dot, identity, radial

# With more conditions than this, products with all their drives cost more than the general density.
MOST_DRIVES = 300


def sphere_log_prob(
    y: Tensor, squares: Tensor, design: Tensor, drives: Tensor, diag: Tensor, factor: Tensor
) -> Tensor:
    """``ProjectedNormal(spread_over(design, drives), ...).log_prob(y)``, given the squares of y too.

    For rows on an ellipsoid it differs from that family's density by a constant.
    """
    (n, rank), inverse = factor.shape, diag.reciprocal()
    scaled = factor.T * inverse
    lower = torch.linalg.cholesky(identity(rank, diag) + scaled @ factor)
    shared = torch.linalg.solve_triangular(lower, scaled, upper=False)  # Σ⁻¹ = D⁻¹ − shared' shared
    pulled = drives * inverse - (drives @ shared.T) @ shared
    by_factor, by_drive = (torch.cat([shared, pulled]) @ y.T).split([rank, len(drives)])
    length = (inverse.unsqueeze(0) @ squares.T)[0] - by_factor.square().sum(0)
    if design.is_floating_point():
        design = design[:, : len(drives)]
        cross, power = (by_drive * design.T).sum(0), dot(design @ (pulled @ drives.T), design)
    else:
        cross, power = by_drive.gather(0, design.unsqueeze(0))[0], dot(pulled, drives)[design]
    alpha = cross * length.rsqrt()
    log_det = diag.log().sum() + 2 * diagonal(lower).log().sum()
    return radial(alpha, n).log_integral - (power - alpha.square() + n * length.log() + log_det) / 2
