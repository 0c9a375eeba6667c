"""The log density on the sphere for a small batch on the CPU, in NumPy.

On a hundred rows the arithmetic takes less time than torch spends on dispatching it, and NumPy's calls cost a
third as much. The formulas are those of ``ray``, always in float64. Whatever this does not cover, such as a
row with no density or a second derivative, goes to the general code.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dtrtri
from torch import Tensor

from ..data import is_batched_gradient, is_eager
from .context import Gradients, in_full_precision, spread_gradients
from .covariance import Covariance, Dense, Diagonal, Identity
from .radial import radial_by_table_in_numpy

# Past this many entries in y, torch is as fast.
_MOST_ENTRIES = 8192
# Past this many steps in a matrix product, NumPy's BLAS starts threads, which would compete with torch's.
_MOST_STEPS = 2**18

_General = Callable[[Tensor, Tensor, Covariance], Tensor]


def minibatch_log_density(y: Tensor, loc: Tensor, form: Covariance, general: _General) -> Tensor | None:
    """The value of ``general(y, loc, form)``, or None where this shortcut does not apply."""
    if not is_eager(y, loc, *vars(form).values()) or y.dim() != 2 or not y.is_cpu:
        return None
    rows, n = y.shape
    shapes = (rows, n), (n,)
    if not 0 < rows * n <= _MOST_ENTRIES or loc.shape not in shapes:
        return None
    if isinstance(form, Diagonal) and form.scale.shape in shapes:
        parameter = form.scale
    elif isinstance(form, Dense) and form.lower.dim() == 2 and max(rows, n) * n * n <= _MOST_STEPS:
        if form.matrix is None:
            parameter = form.lower
        else:
            parameter = form.matrix
    else:
        return None
    with np.errstate(all="ignore"):
        terms = _NumpyRay(_array(y), _array(loc), form)
    if terms.value is None:
        return None
    return _Attach.apply(y, loc, parameter, terms, general)


def _array(tensor: Tensor) -> np.ndarray:
    """A tensor as a float64 array."""
    return tensor.numpy(force=True).astype(np.float64, copy=False)


def _row_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Inner products, as a column."""
    return (a * b).sum(-1, keepdims=True)


class _NumpyRay:
    """The log density ``value`` as a column, which is None if a row is off the table, and its gradients."""

    def __init__(self, y: np.ndarray, loc: np.ndarray, form: Dense | Diagonal) -> None:
        self.y = y
        self.form = form
        n = y.shape[1]
        if isinstance(form, Identity):
            u = y
            w = loc
            half_log_det = 0.0
        elif isinstance(form, Diagonal):
            self.inverse = 1 / _array(form.scale)
            u = y * self.inverse
            w = loc * self.inverse
            half_log_det = -np.log(self.inverse).sum(-1, keepdims=True)
        else:
            lower = _array(form.lower)
            self.inverse = dtrtri(lower, lower=True)[0]
            u = y @ self.inverse.T
            w = loc @ self.inverse.T
            half_log_det = np.log(lower.diagonal()).sum()
        self.w = w
        self.q = _row_dots(y, y)
        self.length = np.sqrt(_row_dots(u, u))
        self.direction = u / self.length
        alpha = _row_dots(self.direction, w)
        self.residual = w - alpha * self.direction
        log_integral, self.slope, self.mean_radius = radial_by_table_in_numpy(alpha, n)
        value = log_integral - _row_dots(self.residual, self.residual) / 2 - half_log_det
        value += n * np.log(np.sqrt(self.q) / self.length)
        self.value = None
        if np.isfinite(value.sum()):
            self.value = value

    def gradients(self, grad: np.ndarray, needs_y: bool, needs_form: bool) -> list[np.ndarray | None]:
        """Pull the column ``grad`` back to y, μ, and the tensor that gives Σ."""
        form = self.form
        w = self.w
        n = self.y.shape[1]
        of_w = grad * (self.slope * self.direction - self.residual)
        if w.ndim != 2:
            of_w = of_w.sum(0)
        of_y = None
        of_form = None
        if needs_y or needs_form:
            of_u = grad * (self.mean_radius * self.residual - n * self.direction)  # times ‖u‖
        if needs_y:
            of_y = self._unwhiten(of_u / self.length) + n * grad / self.q * self.y
        if needs_form and isinstance(form, Diagonal):
            by_row = of_u * self.direction + grad
            if w.ndim == 1:  # One μ and one scale serve every row.
                by_row = by_row.sum(0)
            of_form = -(by_row + of_w * w) * self.inverse
        elif needs_form and isinstance(form, Dense):
            total = of_u.T @ self.direction
            if w.ndim == 2:
                total += of_w.T @ w
            else:
                total += of_w[:, None] * w
            total.flat[:: n + 1] += grad.sum()
            total = self.inverse.T @ total
            if form.matrix is None:
                of_form = -np.tril(total)
            else:
                total = total @ self.inverse
                of_form = (total + total.T) * -0.25
        return [of_y, self._unwhiten(of_w), of_form]

    def _unwhiten(self, grad: np.ndarray) -> np.ndarray:
        """From the gradient in a whitened vector to that in the vector."""
        if isinstance(self.form, Identity):
            return grad
        if isinstance(self.form, Diagonal):
            return grad * self.inverse
        return grad @ self.inverse


class _Attach(torch.autograd.Function):
    """Joins the value to torch's graph."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, loc: Tensor, parameter: Tensor, terms: _NumpyRay, general: _General
    ) -> Tensor:
        """The value that NumPy computed, as a tensor."""
        ctx.save_for_backward(y, loc, parameter)
        ctx.terms = terms
        ctx.general = general
        assert terms.value is not None
        return torch.from_numpy(terms.value[:, 0]).to(y.dtype)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> Gradients:
        """The gradients in y, μ and the tensor that gives Σ: from NumPy, unless they need a graph."""
        needed = ctx.needs_input_grad[:3]
        recorded = torch.is_grad_enabled()
        inputs = ctx.saved_tensors  # Reading them raises if one has been changed in place.
        if not recorded and is_eager(grad) and not is_batched_gradient(grad):
            # torch casts each gradient to its input's dtype, and sums it to its shape.
            gradients: list[Tensor | None] = [None] * 5
            for i, array in enumerate(ctx.terms.gradients(_array(grad)[:, None], needed[0], needed[2])):
                if array is not None:
                    gradients[i] = torch.from_numpy(array)
            return tuple(gradients)
        with torch.enable_grad():
            # Views keep the arguments apart, where one was computed from another.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            y, loc, parameter = inputs
            value = ctx.general(y, loc, _with_parameter(ctx.terms.form, parameter))
        found = torch.autograd.grad(value, list(compress(inputs, needed)), grad, create_graph=recorded)
        return *spread_gradients(found, needed), None, None


def _with_parameter(form: Dense | Diagonal, parameter: Tensor) -> Covariance:
    """The same form of Σ, rebuilt from ``parameter`` so that a gradient can reach that."""
    if isinstance(form, Identity):
        return form
    if isinstance(form, Diagonal):
        return Diagonal(parameter)
    if form.matrix is None:
        return Dense(parameter)
    return Dense(torch.linalg.cholesky(parameter), parameter)
