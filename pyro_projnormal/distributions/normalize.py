"""Putting rows in a support, and putting a support around rows."""

import torch
from pyro.distributions import is_validation_enabled
from torch import Tensor

from ..data import Data, as_float, in_one_order, is_eager, refuse_rows, widen
from ..maths import at_least_float32, edge_margin, quadratic, slack, to_interior, without_autocast
from . import constraints, parameters


def normalize(x: Data, B: Data = None, c: Data = 0.0) -> Tensor:
    """Divisively normalise each row.

        y = x / sqrt(x'Bx + c)

    With c > 0 the result is strictly inside the ellipsoid, even after rounding. A zero row with c = 0 has no
    direction, and a NaN row has no result: both raise, unless Pyro's validation is off, when they stay as
    they are.

    Args:
        x: rows, of shape ``(..., n)``: a tensor, an array, a DataFrame or nested lists.
        B: symmetric positive definite, of shape ``(..., n, n)``. The default is the identity.
        c: a constant of at least 0, of shape ``(...)``.

    Example:
        >>> pn.normalize([[3.0, 4.0]])
        tensor([[0.6000, 0.8000]])
    """
    given = {"x": x, "c": c}
    if B is not None:
        given["B"] = B
    tensors = parameters.read(given)
    parameters.infer_shapes({name: tensor.shape for name, tensor in tensors.items()}, vector="x")
    x = tensors["x"]
    B = tensors.get("B")
    c = tensors["c"]
    size = x.detach().abs().amax(-1)
    if is_validation_enabled() and is_eager():
        refuse_rows(~(c >= 0) | c.isinf(), "c", "must be finite and at least 0.")
        refuse_rows(~size.isfinite(), "x", "holds NaN or infinity. Drop that row or fill it in.")
        refuse_rows(
            (size == 0) & (c == 0), "x", "is all zeros, so it has no direction. Drop it, or use c > 0."
        )
        if B is not None:
            parameters.require_valid("B", B)

    with without_autocast(x):
        return _normalize(x, B, c, size)


def _normalize(x: Tensor, B: Tensor | None, c: Tensor, size: Tensor) -> Tensor:
    """``normalize`` for checked tensors. ``size`` is the largest magnitude in each row."""
    on_surface = c == 0
    # Dividing by a power of 2 near the largest entry keeps x'Bx in range, and rounds nothing. The factor
    # keeps that power itself in range.
    divisor = torch.maximum(size, c.detach().sqrt())
    usable = (divisor > 0) & divisor.isfinite()
    divisor = (0.99 * torch.where(usable, divisor, 1.0).log2()).trunc().exp2()
    scaled = torch.where(usable.unsqueeze(-1), x, 1.0) / divisor.unsqueeze(-1)
    inside = to_interior(scaled, B, c / divisor / divisor)
    # A true division, where ``to_surface`` has a quicker product, so that (3, 4) gives (0.6, 0.8) exactly.
    rays = torch.where(on_surface.unsqueeze(-1), scaled, 1.0)
    if B is not None:  # x'Bx can cancel.
        rays = widen(rays)
        B = widen(B)
    y = torch.where(on_surface.unsqueeze(-1), (rays / quadratic(rays, B).sqrt().unsqueeze(-1)).to(x), inside)
    return torch.where(usable.unsqueeze(-1), y, x)


def enclose(A: Data, rows: Data, *, base: Data = None) -> Tensor:
    """Turn any positive definite A into a B whose ellipsoid holds every row, for a latent B.

        B = A / (1 + m),  m = max_i y_i'A y_i

    This maps the positive definite matrices one to one onto those with y_i'B y_i < 1 for every i, and keeps
    a diagonal or isotropic A so. No step of SVI or NUTS on A can then leave a row outside the support. If A
    has k free entries and prior density p, the prior on B is p(B/s) s^−(k+1), where s = 1 − max_i y_i'B y_i.
    It depends on the data through s.

    Args:
        A: of shape ``(..., n, n)``.
        rows: all the observed rows, ``(..., n)``, not a minibatch. Rows that hold NaN are passed over.
        base: a fixed ``(n, n)`` matrix that already holds the rows. Then B = base + A / (1 + m), with
            m = max_i y_i'A y_i / (1 − y_i' base y_i), and A may be singular: the identity and A = vv' give
            the rank-one pool I + bvv'.

    Example:
        >>> rows = torch.tensor([[3.0, 0.0], [0.0, 1.0]])
        >>> pn.enclose(torch.eye(2), rows).diagonal()
        tensor([0.1000, 0.1000])
    """
    events = {"rows": "n", "A": "nn", "base": "nn"}
    rows, A, base = in_one_order({"rows": rows, "A": A, "base": base}, events).values()
    A = at_least_float32(as_float(A, "A"))
    rows = as_float(rows, "rows")
    if rows.dim() == 0 or rows.numel() == 0 or A.shape[-2:] != rows.shape[-1:] * 2:
        raise ValueError(
            f"A must have shape (..., n, n) and rows (..., n), not {tuple(A.shape)} and {tuple(rows.shape)}."
        )
    refuse_rows(rows.isinf().any(-1), "rows", "is infinite, so no ellipsoid holds it. Drop that row.")
    rows = rows.reshape(-1, rows.shape[-1]).to(A.dtype)
    rows = torch.where(rows.isnan().any(-1, keepdim=True), 0.0, rows)
    if base is not None:
        base = as_float(base, "base")
    with without_autocast(A):
        return _enclose(A, rows, base)


def _enclose(A: Tensor, rows: Tensor, base: Tensor | None) -> Tensor:
    """``enclose`` for checked tensors, with a margin so that rounding leaves no row on the edge."""
    if A.dim() == 2:
        per_row = A
    else:
        per_row = A.unsqueeze(-3)
    reach = quadratic(rows, per_row)
    reach = reach + edge_margin(rows, per_row)
    if base is None:
        return A / (1 + reach.amax(-1))[..., None, None]
    if base.shape != A.shape[-2:]:
        raise ValueError(f"base must have shape {tuple(A.shape[-2:])}, not {tuple(base.shape)}.")
    if is_validation_enabled() and is_eager():
        constraints.open_ellipsoid(base).require(rows, "rows")
    room = slack(rows, base).to(A.dtype)
    room = (room - edge_margin(rows, base)).clamp(min=torch.finfo(A.dtype).eps ** 2)
    return base + A / (1 + (reach / room).amax(-1))[..., None, None]
