"""The integrand of P(k | N), as a function of w = log 2t and the factors z.

Given those, the neurons are independent. With m = (μ + Wz)/σ, b = 2tσ², h = 1 + b and a = m²/h, it is

    f(w, z) = Nw − ½‖z‖² + Σ_i [G_i(a_i) − (k_i + ½) log h_i − ½ a_i b_i],

less terms that depend on neither. G is the function in ``even_moments``. Nothing here records a gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .even_moments import EvenMoments


class Trials(NamedTuple):
    """Rows of counts with their parameters. A neuron of variance 0 and count 0 is as if absent.

    Attributes:
        loc: μ/σ, as rows x 1 x n. The middle axis is for the nodes of a quadrature.
        variance: σ², likewise.
        factor: W'/σ, as rows x rank x n.
        counts: k, as rows x 1 x n.
        total: N, as rows x 1.
        moments: the tables of G.
    """

    loc: Tensor
    variance: Tensor
    factor: Tensor
    counts: Tensor
    total: Tensor
    moments: EvenMoments

    def select(self, rows: Tensor | slice) -> "Trials":
        """Some of the rows."""
        loc, variance, factor, counts, total = (tensor[rows] for tensor in self[:5])
        return Trials(
            loc, variance, factor, counts, total, self.moments._replace(offsets=self.moments.offsets[rows])
        )


class Evaluation(NamedTuple):
    """f at rows x nodes points, and each neuron's part in its derivatives.

    Attributes:
        value: f.
        slopes: if asked for, ∂f/∂m and h/b · ∂f/∂ log b.
        curvatures: if asked for, ∂²f/∂m², ∂²f/∂m ∂ log b and ∂²f/(∂ log b)².
        h: 1 + b.
    """

    value: Tensor
    slopes: tuple[Tensor, ...]
    curvatures: tuple[Tensor, ...]
    h: Tensor


def evaluate(trials: Trials, points: Tensor, order: int) -> Evaluation:
    """f and its derivatives up to ``order``, at ``points`` of shape rows x nodes x (1 + rank)."""
    w, z, k = points[..., 0], points[..., 1:], trials.counts
    m = torch.baddbmm(trials.loc, z, trials.factor)
    b = w.exp().unsqueeze(-1) * trials.variance
    h, half = b + 1, k + 0.5
    m_over_h = m / h
    a = m.mul_(m_over_h)
    q = (a * k).add_(1)
    g, *derivatives = trials.moments.at(q.log(), order)
    terms = g.addcmul_(half, h.log(), value=-1).addcmul_(a, b, value=-0.5)
    value = terms.sum(-1) + trials.total * w - 0.5 * z.square().sum(-1)
    if order == 0:
        return Evaluation(value, (), (), h)

    xi_a = torch.div(k, q, out=q)
    g_aa = (derivatives[1] - derivatives[0]).mul_(xi_a).mul_(xi_a) if order == 2 else None
    lift = derivatives[0].mul_(xi_a).add_(0.5)  # G' + ½
    pull = torch.sub(lift, h, alpha=0.5).mul_(2)  # 2G' − b
    slopes = pull * m_over_h, torch.addcmul(-half, a, lift, value=-1)
    if g_aa is None:
        return Evaluation(value, slopes, (), h)

    p = b.div_(h)
    bend = lift.addcmul_(a, g_aa).mul_(p)
    in_m = pull.addcmul_(a, g_aa, value=4).div_(h)
    in_w = (slopes[1] / h).addcmul_(a, bend).mul_(p)
    return Evaluation(value, slopes, (in_m, bend.mul_(m_over_h).mul_(-2), in_w), h)


def newton_terms(trials: Trials, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """f, its gradient, and the negative of its Hessian, at one point per row."""
    value, (by_m, by_b), (in_m, mixed, in_w), h = evaluate(trials, point.unsqueeze(1), 2)
    factor = trials.factor
    by_w = trials.total + by_b.addcdiv_(by_b, h, value=-1).sum(-1)
    products = torch.cat([by_m, mixed, in_m * factor], 1) @ factor.mT
    gradient = torch.cat([by_w, products[:, 0] - point[:, 1:]], -1)
    return value[:, 0], gradient, _precision(-in_w.sum(-1), -products[:, 1:])


def expected_curvature(trials: Trials, point: Tensor) -> Tensor:
    """The Gauss-Newton matrix from each count's mean and variance. It is positive definite everywhere."""
    factor = trials.factor
    m = torch.baddbmm(trials.loc, point[:, None, 1:], factor)
    b = point[:, :1, None].exp() * trials.variance
    power = m.square() + 1
    weight = b / (power / 2 + b * (power - 0.5))  # b² over the variance of the count
    products = torch.cat([weight * m * power / 2, weight * m.square() * factor], 1) @ factor.mT
    return _precision((weight * power.square()).sum(-1) / 4, products)


def regress_on_factors(trials: Trials) -> Tensor:
    """A rough z: one Gauss-Newton step from 0, on residuals that are compressed to the scale of √k."""
    loc, factor = trials.loc, trials.factor
    power = loc.square().add_(1)
    mean = power * trials.variance
    mean *= (trials.total / mean.sum(-1)).unsqueeze(-1)
    slope = 2 * loc / power
    weight = mean / (mean * slope.square()).add_(1)  # The precision of the log of a count.
    residual = ((trials.counts + 1) / (mean + 1)).sqrt_().sub_(1).mul_(2).mul_(mean + 1).div_(mean + 1e-9)
    columns = torch.cat([torch.ones_like(loc), slope * factor, residual], 1)
    products = (columns[:, :-1] * weight) @ columns.mT
    precision = products[..., :-1].contiguous()
    precision.diagonal(dim1=1, dim2=2)[:, 1:] += 1
    return torch.linalg.solve_ex(precision, products[..., -1]).result[:, 1:].nan_to_num(0, 0, 0)


def _precision(corner: Tensor, rest: Tensor) -> Tensor:
    """The symmetric matrix with this entry for w and these columns for z, plus the prior's precision."""
    matrix = torch.cat([torch.cat([corner, rest[:, 0]], -1).unsqueeze(-1), rest], -1)
    matrix.diagonal(dim1=1, dim2=2)[:, 1:] += 1
    return matrix
