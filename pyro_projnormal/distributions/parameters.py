"""Reading and checking the constructor arguments of the four families."""

import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Number

import torch
from torch import Tensor

from ..data import Data, as_float, column_names, first_index, in_one_order, is_eager, is_recording, name_row
from ..maths import (
    Covariance,
    Dense,
    Diagonal,
    Identity,
    Isotropic,
    LowRank,
    diagonal,
    invert_lower,
    under_autocast,
)

DENSE_FORMS = ("covariance_matrix", "scale_tril", "precision_matrix")
_FORMS = (*DENSE_FORMS, "scale", "cov_factor")
# A letter for each dimension of a parameter, after its batch dimensions. k is the rank of W.
_EVENT_SHAPES = {
    "covariance_matrix": "nn",
    "scale_tril": "nn",
    "precision_matrix": "nn",
    "B": "nn",
    "loc": "n",
    "x": "n",
    "scale": "n",
    "cov_factor": "nk",
    "cov_diag": "n",
    "c": "",
}
_WORKING_DTYPES = (torch.float32, torch.float64)
# Relative to the diagonal. Wide enough for a matrix that was inverted in float32.
_SYMMETRY_TOLERANCE = 1e-4


def read(given: Mapping[str, Data]) -> dict[str, Tensor]:
    """Make tensors of one dtype. Plain numbers and lists follow the tensors, without rounding on the way.

    Arguments that carry names are put in the order of the first, which holds the vectors.
    """
    tensors = _read_plain(given)
    if tensors is not None:
        return tensors
    given = in_one_order(given, _EVENT_SHAPES)
    arrays = {name: as_float(value, name) for name, value in given.items() if _has_own_dtype(value)}
    # As in torch, a scalar does not promote a vector.
    vectors = [array for array in arrays.values() if array.dim()] or [torch.empty(0)]
    dtype = _working_dtype(vectors)
    if dtype not in _WORKING_DTYPES:
        raise ValueError(f"Tensors must be float32 or float64, not {dtype}. Cast them with .float().")
    tensors = {}
    for name, value in given.items():
        if name in arrays:
            tensors[name] = arrays[name].to(dtype)
            continue
        if isinstance(value, list | tuple) and any(getattr(v, "requires_grad", False) for v in value):
            raise ValueError(
                f"{name} is a list of tensors, which would lose their gradients. Use torch.stack."
            )
        if isinstance(value, list | tuple) and value and getattr(value[0], "shape", ()):
            tensors[name] = as_float(value, name).to(vectors[0].device, dtype)
            continue
        try:
            tensors[name] = torch.tensor(value, dtype=dtype, device=vectors[0].device)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{name} must be a tensor or numbers, not {reprlib.repr(value)}.") from None
    return tensors


def _read_plain(given: Mapping[str, Data]) -> dict[str, Tensor] | None:
    """``read`` for floating tensors and Python numbers, quickly and in steps that a compiler can follow."""
    vectors = []
    for value in given.values():
        if isinstance(value, Tensor) and value.dtype.is_floating_point and value.layout == torch.strided:
            if value.dim():
                vectors.append(value)
        elif not isinstance(value, (int, float)):
            return None
    if not vectors:
        return None
    dtype = _working_dtype(vectors)
    if dtype not in _WORKING_DTYPES:
        return None
    tensors = {}
    for name, value in given.items():
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=dtype, device=vectors[0].device)
        if value.dtype == dtype:
            tensors[name] = value
        else:
            tensors[name] = value.to(dtype)
    return tensors


def _working_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """The dtype that they promote to. Under autocast, half precision is computed in float32."""
    dtype = tensors[0].dtype
    for tensor in tensors:
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    if dtype not in _WORKING_DTYPES and under_autocast(tensors[0]):
        return torch.float32
    return dtype


def _has_own_dtype(value: object) -> bool:
    """Whether this is an array or a table of some kind, and not numbers typed out."""
    return hasattr(value, "shape") or not isinstance(value, Number | Sequence) or bool(column_names(value))


def infer_shapes(shapes: Mapping[str, tuple[int, ...]], vector: str = "loc") -> tuple[torch.Size, torch.Size]:
    """The batch and event shapes, or a ``ValueError`` that prints the shapes. ``vector`` sets n."""
    if is_eager():  # A model builds the same shapes at every step. Under a tracer, they may be symbolic.
        return _remembered_shapes(tuple((name, tuple(shape)) for name, shape in shapes.items()), vector)
    return _work_out_shapes(shapes.items(), vector)


def _work_out_shapes(
    items: Iterable[tuple[str, tuple[int, ...]]], vector: str
) -> tuple[torch.Size, torch.Size]:
    """``infer_shapes`` for pairs of a name and a shape, which can be the key of a cache."""
    shapes = dict(items)
    _require_one_form(shapes)

    def refuse(reason: str) -> ValueError:
        """The error for this reason, with every shape that was given."""
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        return ValueError(f"{reason} The shapes given are: {listed}.")

    if len(shapes[vector]) == 0:
        raise refuse(f"{vector} must be a vector of shape (..., n). pn.angles makes vectors from angles.")
    n = shapes[vector][-1]
    if n < 2:
        raise refuse(f"The dimension must be at least 2, but {vector} has n = {n}. Put the coordinates last.")
    batch: tuple[int, ...] = ()
    for name, shape in shapes.items():
        pattern = _EVENT_SHAPES[name]
        split = max(len(shape) - len(pattern), 0)
        event = tuple(shape[split:])
        if pattern == "nk":
            expected: tuple[int, ...] = (n, *event[1:2])
        else:
            expected = (n,) * len(pattern)
        shared = name in ("scale", "cov_diag") and event in ((), (1,))
        if not shared and (len(event) != len(pattern) or event != expected):
            wanted = ", ".join(pattern).replace("n", str(n))
            reason = f"{name} must have shape (..., {wanted}) to broadcast against {vector}."
            if name in ("scale", "cov_diag"):
                if broadcasts(shape, shapes[vector][:-1]):
                    rows = shape
                else:
                    rows = shapes[vector][:-1]
                reason += f" For one {name} a row, give it shape {(*rows, 1)}, as {name}.unsqueeze(-1) does."
            raise refuse(reason)
        own = tuple(shape[:split])
        if not batch:
            batch = own
        elif not broadcasts(own, batch):
            raise refuse("The batch dimensions do not broadcast. Make them equal, or of size 1.")
        elif own:
            batch = torch.broadcast_shapes(batch, own)
    return torch.Size(batch), torch.Size((n,))


_remembered_shapes = lru_cache(maxsize=256)(_work_out_shapes)


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes broadcast."""
    return all(a == 1 or b == 1 or a == b for a, b in zip(reversed(first), reversed(second), strict=False))


def _require_one_form(names: Collection[str]) -> None:
    """Raise unless these arguments give Σ in at most one form, and give the whole of it."""
    forms = [name for name in _FORMS if name in names]
    if "cov_diag" in names and "cov_factor" not in names:
        forms.append("cov_diag")
    if len(forms) > 1:
        raise ValueError(f"Give the covariance in one form only, not as both {forms[0]} and {forms[1]}.")
    if ("cov_factor" in names) != ("cov_diag" in names):
        raise ValueError("Give cov_factor and cov_diag together. For a diagonal covariance, use scale.")


def covariance_form(tensors: Mapping[str, Tensor]) -> Covariance:
    """The form that holds Σ, with no parameter expanded over the batch."""
    if "covariance_matrix" in tensors:
        return Dense(_cholesky(tensors["covariance_matrix"]), tensors["covariance_matrix"])
    if "scale_tril" in tensors:
        return Dense(tensors["scale_tril"].tril())
    if "precision_matrix" in tensors:
        # Factorising in reverse order gives P = UU' with U upper triangular, so L = U⁻ᵀ.
        upper = _cholesky(tensors["precision_matrix"].flip(-2, -1)).flip(-2, -1)
        return Dense(invert_lower(upper.mT))
    loc = tensors["loc"]
    n = loc.shape[-1]
    if "cov_factor" in tensors:
        diag = tensors["cov_diag"]
        return LowRank(tensors["cov_factor"], diag.expand(*diag.shape[:-1], n))
    if "scale" in tensors:
        scale = tensors["scale"]
        if scale.dim() and scale.shape[-1] > 1:
            return Diagonal(scale)
        return Isotropic(scale, n)
    return Identity(torch.ones(n, dtype=loc.dtype, device=loc.device))


def _cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor. In a recorded graph, a matrix that has none scores NaN and does not raise."""
    if not torch.compiler.is_compiling() and is_recording():
        return torch.linalg.cholesky_ex(matrix).L
    return torch.linalg.cholesky(matrix)


def form_to_state(form: Covariance) -> dict[str, Tensor | None]:
    """The tensors in a form, under the names of the constructor's arguments."""
    if isinstance(form, Dense):
        return {"scale_tril": form.lower, "covariance_matrix": form.matrix}
    if isinstance(form, LowRank):
        return {"cov_factor": form.factor, "cov_diag": form.diag}
    if isinstance(form, Identity):
        return {}
    if isinstance(form, Isotropic):
        return {"scale": form.sigma}
    assert isinstance(form, Diagonal)
    return {"scale": form.scale}


def form_from_state(state: dict[str, Tensor] | Covariance, loc: Tensor) -> Covariance:
    """Undo ``form_to_state``. Older pickles hold the form itself, with one scale expanded to n."""
    if isinstance(state, Diagonal) and state.scale.stride(-1) == 0:
        return Isotropic(state.scale[..., :1], loc.shape[-1])
    if isinstance(state, Covariance):
        return state
    if "scale_tril" in state:
        return Dense(state["scale_tril"], state["covariance_matrix"])
    return covariance_form({"loc": loc, **state})


def require_valid(name: str, value: Tensor) -> None:
    """Check the numbers in one parameter other than c."""
    value = value.detach()
    event_dim = min(len(_EVENT_SHAPES[name]), value.dim())

    def require(good: Tensor, fault: str) -> None:
        """Raise unless ``good`` holds everywhere, and name the first batch entry where it does not."""
        if not good.all():
            index = first_index(~good)[: value.dim() - event_dim]
            raise ValueError(f"{name_row(name, index)} {fault}")

    require(value.isfinite(), "holds NaN or infinity. Every parameter must be finite.")
    if name in ("scale", "cov_diag"):
        require(value > 0, "must be positive. Constrain it, or take an exponential.")
    elif name == "scale_tril":
        require(value == value.tril(), "must be lower triangular. Pass a full Σ as covariance_matrix.")
        require(diagonal(value) > 0, "must have a positive diagonal, for Σ to be positive definite.")
    elif _EVENT_SHAPES[name] == "nn":
        root = diagonal(value).abs().sqrt()
        allowed = _SYMMETRY_TOLERANCE * root.unsqueeze(-1) * root.unsqueeze(-2)
        wanted = "must be symmetric positive definite, but"
        require((value - value.mT).abs() <= allowed, f"{wanted} is not symmetric. Pass (M + M.mT) / 2.")
        require(
            torch.linalg.cholesky_ex(value).info == 0,
            f"{wanted} has an eigenvalue of 0 or less. Add a small multiple of the identity.",
        )
