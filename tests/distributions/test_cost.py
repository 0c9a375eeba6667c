"""Cost, judged by the operations run and the sizes of their results."""

import pyro
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_projnormal as pn

from .cases import Case


class Meter(TorchDispatchMode):
    """Counts torch's operations, backward ones too, and finds the largest block of memory they return."""

    def __init__(self):
        super().__init__()
        self.operations = self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.largest = max(self.largest, tensor.untyped_storage().nbytes() // tensor.element_size())
        return result


def largest_in_a_plate(family, params, rows):
    d = family(**params)
    d.log_prob(d.sample())  # This builds the tables, whose size is fixed.
    with Meter() as meter:
        with pyro.poutine.trace() as tracer, pyro.plate("rows", rows):
            pyro.sample("y", family(**params))
        d = tracer.trace.nodes["y"]["fn"]
        (tracer.trace.log_prob_sum() + d.mean.sum() + d.variance.sum()).backward()
    return meter.largest


def test_a_plate_of_100_000_rows_shares_one_factorisation():
    params = Case(pn.ProjectedNormal, dtype=torch.float32).params(50, grad=True)
    assert largest_in_a_plate(pn.ProjectedNormal, params, 100_000) == 100_000 * 50


@pytest.mark.parametrize("loc_per_row", [False, True])
def test_memory_grows_as_rows_times_n(case64, loc_per_row):
    params = case64.params(50, grad=True)
    if loc_per_row:
        params["loc"] = torch.randn(500, 50, dtype=torch.float64, requires_grad=True)
    assert largest_in_a_plate(case64.family, params, 500) == 500 * 50


def test_a_covariance_per_group_is_not_copied_per_row(case64):
    assert largest_in_a_plate(case64.family, case64.params(50, (2, 1), grad=True), 250) == 2 * 250 * 50


@pytest.mark.parametrize("family", [pn.ProjectedNormal, pn.ProjectedNormalC])
@pytest.mark.parametrize("form", ["identity", "scale", "cov_factor"])
def test_structured_forms_build_no_square_matrix(family, form):
    assert largest_in_a_plate(family, Case(family, form).params(10_000, grad=True), 4) == 4 * 10_000


def test_the_radial_integral_takes_as_many_steps_at_every_n():
    counts = set()
    for n in (16, 128, 4096):
        d = pn.ProjectedNormal(torch.ones(n, requires_grad=True))
        y = d.sample((3,))
        d.log_prob(y)
        with Meter() as meter:
            d.log_prob(y).sum().backward()
        counts.add(meter.operations)
    assert len(counts) == 1
