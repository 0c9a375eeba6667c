"""Where each library's ``log_prob`` fails, judged by mpmath: ``python -m benchmarks.failures``.

Every case has Σ = I, so that Pyro's class can take part, with μ = κe₁ and y = ±e₁. A value is right if it
is within 1e-10 (float64) or 1e-4 (float32) of mpmath's, relative to max(n, |value|), and its gradient in μ
is finite.
"""

import math
from collections import Counter
from collections.abc import Callable
from itertools import product

import pyro.distributions as dist
import torch
from projnormal.formulas import projected_normal as peer
from torch import Tensor

import pyro_projnormal as pn

from .reference import RankOne, log_density
from .timing import print_table

TOLERANCES = {"float64": 1e-10, "float32": 1e-4}
DIMENSIONS = (2, 3, 4, 12, 48, 128, 400)
LENGTHS = (0, 1, 3, 10, 30, 1000)
SHOWN = [
    (2, 10, -1),
    (3, 3, -1),
    (3, 30, -1),
    (3, 1000, 1),
    (12, 10, -1),
    (48, 3, -1),
    (128, 10, 1),
    (400, 30, 1),
]
LIBRARIES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "ours": lambda loc, y: pn.ProjectedNormal(loc, torch.eye(len(loc))).log_prob(y),
    "projnormal": lambda loc, y: peer.log_pdf(loc, torch.eye(len(loc)), y),
    "Pyro": lambda loc, y: dist.ProjectedNormal(loc).log_prob(y),
}
VERDICTS = ("right", "inaccurate", "NaN or infinite", "bad gradient", "not implemented")


def _judge(library: str, loc: Tensor, y: Tensor, expected: float, tolerance: float) -> tuple[str, str]:
    """The verdict, and the cell that shows it."""
    loc = loc.clone().requires_grad_()
    try:
        result = LIBRARIES[library](loc, y[None]).sum()
    except NotImplementedError:
        return "not implemented", "not implemented"
    value = result.item()
    if not math.isfinite(value):
        return "NaN or infinite", f"**{value}**"
    error = abs(value - expected)
    if error > tolerance * max(len(y), abs(expected)):
        return "inaccurate", f"**off by {error:.2g}**"
    if not torch.autograd.grad(result, loc)[0].isfinite().all():
        return "bad gradient", "**gradient not finite**"
    return "right", "right"


def main() -> None:
    shown = []
    totals = []
    for dtype, tolerance in TOLERANCES.items():
        torch.set_default_dtype(getattr(torch, dtype))
        counts: Counter[tuple[str, str]] = Counter()
        for n, kappa, sign in product(DIMENSIONS, LENGTHS, (1, -1)):
            axis = torch.eye(n)[0]
            expected = log_density(sign * axis, kappa * axis, RankOne(torch.ones(n), torch.zeros(n)))
            judged = {
                name: _judge(name, kappa * axis, sign * axis, expected, tolerance) for name in LIBRARIES
            }
            counts.update((name, verdict) for name, (verdict, _) in judged.items())
            if (n, kappa, sign) in SHOWN:
                cells = [cell for _, cell in judged.values()]
                shown.append([dtype, n, kappa, {1: "e₁", -1: "−e₁"}[sign], f"{expected:.4f}", *cells])
        totals += [[dtype, name, *(counts[name, verdict] for verdict in VERDICTS)] for name in LIBRARIES]
    title = f"Cases, over n in {DIMENSIONS}, κ in {LENGTHS} and both signs:"
    print_table(title, ["dtype", "library", *VERDICTS], totals)
    print_table("Some of them:", ["dtype", "n", "κ", "y", "mpmath", *LIBRARIES], shown)


if __name__ == "__main__":
    main()
