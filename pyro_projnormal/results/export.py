"""The one export to ArviZ. Each group is an xarray ``Dataset``, which both ArviZ 0.x and 1.x are made of."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import Data, import_extra

_SAMPLE_DIMS = ("chain", "draw")


def by_chain(draws: Tensor, num_chains: int) -> Tensor:
    """``(chains, draws, ...)``, from chains laid end to end. If the first are one draw longer, it is cut."""
    length = len(draws) // num_chains
    return torch.stack([chain[:length] for chain in draws.tensor_split(num_chains)])


def to_arviz(
    posterior: Mapping[str, Tensor],
    *,
    num_chains: int = 1,
    log_likelihood: Mapping[str, Tensor] | None = None,
    counted: Mapping[str, Tensor] | None = None,
    sample_stats: Mapping[str, Tensor] | None = None,
    observed_data: Mapping[str, Tensor] | None = None,
    constant_data: Mapping[str, Tensor | Sequence[Hashable]] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Sequence[Hashable]] | None = None,
) -> Any:
    """A copy of the draws, as an ``InferenceData`` under ArviZ 0.x and an ``xarray.DataTree`` under 1.x.

    A name that xarray or netCDF cannot take is changed: "/" becomes "_", and a name that is in use, such as
    "draw", gains a "_". The variable's attribute ``site`` then holds the name that it had.

    Args:
        posterior: the draws by name, draws first, with the chains laid end to end.
        num_chains: how many chains that is.
        log_likelihood: of each observation at each draw, laid out likewise. ``arviz.loo`` needs it.
        counted: for a log-likelihood, a mask of the observations to keep. They keep their labels. Where they
            do not form a grid, they are laid along one axis, with their old labels as its coordinates.
        sample_stats: the sampler's record of each draw, such as "diverging" and "energy", laid out likewise.
        observed_data: the observed values by name.
        constant_data: what else is known of them, as tensors or lists of labels.
        dims: the names of a variable's own axes. A log-likelihood takes as many of them as it has.
        coords: the labels along any of those axes.
    """
    arviz = import_extra("arviz", "arviz", "to_arviz")
    xarray = import_extra("xarray", "arviz", "to_arviz")
    sampled = {"posterior": posterior, "log_likelihood": log_likelihood, "sample_stats": sample_stats}
    groups: dict[str, dict[str, np.ndarray]] = {}
    for group, drawn in sampled.items():
        if drawn:
            groups[group] = {name: _as_array(by_chain(draws, num_chains)) for name, draws in drawn.items()}
    for group, known in ("observed_data", observed_data), ("constant_data", constant_data):
        if known:
            groups[group] = {name: np.atleast_1d(_as_array(values)) for name, values in known.items()}

    axes: dict[tuple[str, str], list[str]] = {}
    for group, arrays in groups.items():
        for name, array in arrays.items():
            own = list((dims or {}).get(name, ()))
            own += [f"{name}_dim_{i}" for i in range(len(own), array.ndim)]
            if group in sampled:
                own = [*_SAMPLE_DIMS, *own]
            axes[group, name] = own[: array.ndim]
    dim_names = _storable_names((dim for each in axes.values() for dim in each), ())
    names = _storable_names((name for _, name in axes), dim_names.values())

    datasets = {}
    for group, arrays in groups.items():
        variables = {}
        for name, array in arrays.items():
            labels = {}
            for dim, size in zip(axes[group, name], array.shape, strict=True):
                labels[dim_names[dim]] = _as_array((coords or {}).get(dim, range(size)))
            variable = xarray.DataArray(array, coords=labels, dims=list(labels), name=names[name])
            if names[name] != name:
                variable.attrs["site"] = str(name)
            if group == "log_likelihood" and counted and name in counted:
                variable = _counted_only(xarray, variable, _as_array(counted[name]))
            variables[names[name]] = variable
        datasets[group] = xarray.Dataset(variables, attrs={"inference_library": "pyro_projnormal"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _counted_only(xarray: Any, variable: Any, counted: np.ndarray) -> Any:
    """A log-likelihood without the observations that a mask leaves out. The rest keep their labels."""
    if counted.all():
        return variable
    dims = variable.dims[len(_SAMPLE_DIMS) :]
    positions = counted.nonzero()
    grid = [np.unique(along) for along in positions]
    if counted[np.ix_(*grid)].all():
        return variable.isel(dict(zip(dims, grid, strict=True)))
    axis = f"{variable.name}_observation"
    points = [xarray.DataArray(along, dims=axis) for along in positions]
    variable = variable.isel(dict(zip(dims, points, strict=True)))
    return variable.assign_coords({axis: np.flatnonzero(counted)})


def _as_array(values: Data) -> np.ndarray:
    """A copy that netCDF can hold. Labels stay as they are if they are of one simple type, or become text."""
    if isinstance(values, Tensor):
        if values.dtype in (torch.float16, torch.bfloat16):
            values = values.float()
        return values.detach().to("cpu", copy=True).numpy()
    if {type(label) for label in values} in ({int}, {float}, {bool}):
        array = np.array(values)
        if array.tolist() == list(values):  # NumPy would round a mix of huge and negative integers.
            if array.dtype != object:
                return array
            return array.astype(str)
    return np.array([str(label) for label in values])


def _storable_names(names: Iterable[Hashable], taken: Iterable[str]) -> dict[Hashable, str]:
    """A distinct name for each that netCDF can hold. Those that are fine as they are have first choice."""
    used = {"", ".", *taken}
    wanted = {name: str(name).replace("/", "_").replace("\0", "_") for name in names}
    result = {}
    for name in sorted(wanted, key=lambda name: wanted[name] != name or name in used):
        choice = wanted[name]
        while choice in used:
            choice += "_"
        used.add(choice)
        result[name] = choice
    return result
