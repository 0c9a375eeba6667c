"""Refusing, before any work is done, a fit that the data or the memory cannot support."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ..maths import dot
from .model import Model
from .sample import Sample, Scatter, Shard
from .structures import DiagonalPlusRank, Esag, Full, IdentityPlusRankOne, ScaledIdentity, Structure

# How many n x n matrices of float64 a dense fit holds at its peak, and how many more for each group.
_DENSE_MATRICES = 64
_GROUP_MATRICES = 12
_ASSUMED_MEMORY = 16 * 2**30  # A laptop's, for a system that does not tell.


def memory_limit(device: torch.device) -> float:
    """Half the memory of the device, or of the container, in bytes."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


def require_memory(numbers: float, device: torch.device, work: str, remedy: str) -> None:
    """Refuse work that holds more float64 numbers than the memory limit allows."""
    if 8 * numbers > memory_limit(device):
        raise ValueError(
            f"{work} needs about {8 * numbers / 2**30:,.1f} GiB of memory, and the limit is "
            f"{memory_limit(device) / 2**30:,.1f} GiB, half of what there is. {remedy}"
        )


def require_dense_memory(model: Model, device: torch.device, moment_groups: int = 0) -> None:
    """Refuse a fit whose n x n matrices would not fit in memory."""
    if moment_groups or model.asked_structure.is_dense or model.family.has_B:
        require_memory(
            model.n**2 * (_DENSE_MATRICES + _GROUP_MATRICES * moment_groups),
            device,
            f"A fit with dense matrices in {model.n} dimensions",
            "Use max_likelihood with covariance='diagonal' or a low rank such as covariance=5, in a family "
            "without B: that is linear in n.",
        )


def require_distinct_rows(model: Model, sample: Sample) -> None:
    """Refuse rows that are all the same."""
    scatter = Scatter.of(sample)
    count = sample.count
    spreads = scatter.total_variances()
    square = sample.shares @ (spreads + dot(scatter.means, scatter.means))
    flat = spreads <= (4 * torch.finfo(model.dtype).eps) ** 2 * square
    if flat.all():
        if sample.labels is None:
            where = ""
        else:
            where = f" within each of the {sample.groups} groups"
        raise ValueError(
            f"data has {count} rows in {model.n} dimensions, and they are identical{where}, so there is no "
            "spread to fit. Even covariance='isotropic' needs 2 distinct rows."
        )
    # With c > 0 and B known, the length of x is seen, so a lone row fixes its loc.
    if sample.labels is not None and flat.any() and (not model.family.has_c or model.B_structure is not None):
        group = int(flat.nonzero()[0])
        raise ValueError(
            f"Group {sample.labels[group]!r} has {sample.counts[group]} rows, and only 1 is "
            "distinct, so its loc would be infinite. Each group needs 2 distinct rows: drop it, or merge it."
        )


def require_rows(model: Model, sample: Sample) -> None:
    """Refuse rows that are too few for Σ, or that leave a direction of it empty."""
    if model.shrinkage:
        return
    n = model.n
    count = sample.count
    groups = sample.groups
    needed = groups + model.structure.least_rows(n)
    if count < needed:
        simpler = "'isotropic'"
        if count >= groups + 2:
            simpler = f"{DiagonalPlusRank(min(count - groups - 2, n - 2, 3)).option!r} or {simpler}"
        setting = f"in {n} dimensions"
        if groups > 1:
            setting += f" with {groups} groups"
        raise ValueError(
            f"Too few rows: covariance={model.structure.option!r} {setting} has {model.count(groups)} "
            f"parameters and needs at least {needed} rows, but data has {count}. Use covariance={simpler}, "
            "or shrinkage=0.5."
        )
    if model.structure == ScaledIdentity():
        return
    empty = sample.sum(_nonzero_entries) == 0
    if empty.any():
        j = int(empty.nonzero()[0])
        column = (sample.columns or range(n))[j]
        raise ValueError(
            f"column {column!r} of data is 0 in all {count} rows, so its variance would be 0. Drop it, or "
            "use shrinkage=0.1 or covariance='isotropic'."
        )
    if not model.structure.is_dense:
        return
    rank = _rank_of_rows(sample, model.dtype)
    if rank < n:
        raise ValueError(
            f"The {count} rows of data span only {rank} of their {n} dimensions, so "
            f"covariance={model.structure.option!r} would be singular. Drop the dependent columns, or use "
            "shrinkage=0.1 or covariance='isotropic'."
        )


def require_axes(model: Model, sample: Sample) -> None:
    """Refuse axes that are all the same, or too few for Σ, or that leave a direction of it empty."""
    n = model.n
    count = sample.count
    first_axis = sample.each(_first_row)[0]
    if sample.largest(_sine_from, first_axis) <= 4 * torch.finfo(model.dtype).eps:
        raise ValueError(f"data has {count} rows, and they lie along one axis, so there is no spread to fit.")
    if model.shrinkage:
        return
    needed = 1 + model.structure.least_rows(n)
    if count < needed:
        raise ValueError(
            f"Too few rows: axes with covariance={model.structure.option!r} in {n} dimensions need at least "
            f"{needed} rows, but data has {count}. Use shrinkage=0.1."
        )
    spanned = int(sample.sum(_nonzero_entries).count_nonzero())
    if model.structure.is_dense:
        spanned = _rank_of_rows(sample, model.dtype)
    if spanned < n:
        raise ValueError(
            f"The {count} axes of data span only {spanned} of their {n} dimensions, so Σ would be singular. "
            "Fit them in fewer dimensions, or use shrinkage=0.1."
        )


def _first_row(shard: Shard) -> Tensor:
    """The first row that this process holds."""
    return shard.rows[0]


def _sine_from(rows: Tensor, axis: Tensor) -> Tensor:
    """The sine of the angle between each unit vector and the axis."""
    return (rows - torch.outer(rows @ axis, axis)).norm(dim=-1)


def _nonzero_entries(shard: Shard) -> Tensor:
    """How many entries of each column are not 0."""
    return shard.rows.count_nonzero(0)


def _triangle(shard: Shard) -> Tensor:
    """R in the QR decomposition of the rows, which has their singular values."""
    return torch.linalg.qr(shard.rows, mode="r").R


def _rank_of_rows(sample: Sample, dtype: torch.dtype) -> int:
    """How many dimensions the rows span, to the precision of ``dtype``."""
    values = torch.linalg.svdvals(torch.cat(sample.each(_triangle)))
    return int((values > max(torch.finfo(dtype).eps, 1e-14) * values[0]).sum())


def _rows_for_B(model: Model, structure: Structure, groups: int) -> int:
    """The fewest rows that determine B on a surface, or that bound its likelihood inside one.

    B can put k rows on the edge. As their slack s vanishes, the likelihood of N rows grows like
    s^(Nn/2 − k(n/2 + 1)).
    """
    n = model.n
    free = structure.count(model.n)
    if model.family.has_c:
        return max(free, n) * (n + 2) // n + groups
    return free


def require_rows_for_B(model: Model, sample: Sample) -> None:
    """Refuse rows that are too few for the structure of an unknown B."""
    structure = model.B_structure
    count = sample.count
    if structure is None:
        return
    needed = _rows_for_B(model, structure, sample.groups)
    if count >= needed:
        return
    remedy = "a known B"
    for simpler in (DiagonalPlusRank(0), ScaledIdentity()):
        if count >= _rows_for_B(model, simpler, sample.groups):
            remedy = f"B={simpler.option!r} or a known B"
            break
    raise ValueError(
        f"Too few rows: B={structure.option!r} in {model.n} dimensions has {structure.count(model.n)} "
        f"parameters and needs at least {needed} rows, but data has {count}. Use {remedy}."
    )


def require_moments(model: Model, groups: int) -> None:
    """Refuse more unknowns than moments, which only an unknown B can bring about."""
    n = model.n
    moments = groups * (n + Full().count(n))
    unknowns = model.count(groups)
    if model.B_structure is None or unknowns <= moments:
        return
    covariances = [model.structure, Esag(), DiagonalPlusRank(0), ScaledIdentity()]
    denominators = [model.B_structure, IdentityPlusRankOne(), ScaledIdentity()]
    choices = [replace(model, structure=s, B_structure=b) for b in denominators for s in covariances]
    works = next(choice for choice in choices if choice.count(groups) < moments)
    assert works.B_structure is not None
    sets = "sets"
    if groups == 1:
        sets = "set"
    raise ValueError(
        f"More unknowns than moments: covariance={model.structure.option!r} with "
        f"B={model.B_structure.option!r} has {unknowns} unknowns, but {groups} "
        f"{sets} of moments in {n} dimensions hold {moments} numbers. Use "
        f"covariance={works.structure.option!r} with B={works.B_structure.option!r}, a known B, more groups "
        "that share Σ and B, or max_likelihood on the rows."
    )
