"""A structure of Σ needs a class and a place in the table, and nothing else."""

import pickle

import torch

import pyro_projnormal as pn
from pyro_projnormal.fitting.structures import COVARIANCES, Factored, MatrixCoordinates, Structure

from .cases import LOC, both_fitters


class Exchangeable(Structure):
    """d²I + w²11'."""

    option, is_dense = "exchangeable", True

    def count(self, n):
        return 2

    def project(self, matrix, mean):
        n, variance = len(mean), matrix.diagonal().mean()
        shared = ((matrix.dense().sum() / n - variance) / (n - 1)).clamp(0.05 * variance, 0.95 * variance)
        return Factored(shared.sqrt().expand(n, 1), (variance - shared).sqrt().expand(n))

    def axes(self, matrix, frame):
        unit = frame.root[0]

        def at(x):
            return Factored(matrix.factor + unit * x[..., :1, None], matrix.root + unit * x[..., 1:])

        return MatrixCoordinates(at, unit.new_zeros(2), None)


@both_fitters
def test_a_new_structure_is_fitted_reported_and_stored(fitter, monkeypatch):
    monkeypatch.setitem(COVARIANCES, "exchangeable", Exchangeable())
    matrix = 0.3 * torch.eye(3).double() + 0.4
    fit = fitter(pn.ProjectedNormal(LOC, matrix).sample((2000,)), covariance="exchangeable")
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.num_parameters == 4 and "'exchangeable'" in fit.summary()
    # A false alarm less than once in 10,000 seeds.
    errors = fit.standard_errors()["covariance_matrix"]
    assert ((fit.params["covariance_matrix"] - matrix).abs() < 4.5 * errors).all() and errors.max() < 0.1


def test_a_mixture_takes_it_too(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "exchangeable", Exchangeable())
    y = pn.ProjectedNormal(LOC, 0.3 * torch.eye(3).double() + 0.4).sample((200,))
    mixture, fit = (
        pn.fit_mixture(y, 1, covariance="exchangeable"),
        pn.max_likelihood(y, covariance="exchangeable"),
    )
    assert abs(mixture.bic - fit.bic) < 1e-3
