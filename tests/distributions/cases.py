"""Random members of every family, in every covariance form."""

from typing import NamedTuple

import torch

import pyro_projnormal as pn

FAMILIES = [pn.ProjectedNormal, pn.ProjectedNormalC, pn.ProjectedNormalB, pn.ProjectedNormalBc]
INTERIOR = [family for family in FAMILIES if family.has_c]
FORMS = [
    "identity",
    "covariance_matrix",
    "scale_tril",
    "precision_matrix",
    "scale",
    "one_scale",
    "cov_factor",
]
DTYPES = [torch.float32, torch.float64]
SYMMETRIC = ("covariance_matrix", "precision_matrix", "B")


def spd(*shape, dtype=torch.float64):
    """Well-conditioned matrices of shape ``(*shape, shape[-1])``."""
    n = shape[-1]
    root = torch.randn(*shape, n, dtype=dtype)
    return root @ root.mT / n + 0.5 * torch.eye(n, dtype=dtype)


class Case(NamedTuple):
    family: type
    form: str = "covariance_matrix"
    dtype: torch.dtype = torch.float64

    def __str__(self):
        return f"{self.family.__name__}-{self.form}-{str(self.dtype)[6:]}"

    def params(self, n=3, batch=(), grad=False):
        params = {"loc": torch.randn(*batch, n)}
        if self.form in SYMMETRIC:
            params[self.form] = spd(*batch, n)
        elif self.form == "scale_tril":
            params["scale_tril"] = torch.linalg.cholesky(spd(*batch, n))
        elif self.form == "scale":
            params["scale"] = 0.5 + torch.rand(*batch, n)
        elif self.form == "one_scale":
            params["scale"] = 0.5 + torch.rand(*batch, 1)
        elif self.form == "cov_factor":
            params |= {"cov_factor": 0.7 * torch.randn(*batch, n, 2), "cov_diag": 0.5 + torch.rand(*batch, n)}
        if self.family.has_B:
            params["B"] = spd(*batch, n)
        if self.family.has_c:
            params["c"] = 1 + torch.rand(batch)
        return {name: value.to(self.dtype).requires_grad_(grad) for name, value in params.items()}

    def make(self, n=3, batch=(), **options):
        return self.family(**self.params(n, batch), **options)

    def rebuild(self, names, values):
        """A member from tensors that may have been perturbed one entry at a time."""
        pairs = zip(names, values, strict=True)
        return self.family(
            **{k: (v + v.mT) / 2 if k in SYMMETRIC else v for k, v in pairs}, validate_args=False
        )

    def assert_close(self, actual, expected):
        tolerance = 2e-4 if self.dtype == torch.float32 else 1e-10
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def covariance_of(params):
    """Σ, by the definition of each form."""
    if "covariance_matrix" in params:
        return params["covariance_matrix"]
    if "scale_tril" in params:
        return params["scale_tril"] @ params["scale_tril"].mT
    if "precision_matrix" in params:
        return params["precision_matrix"].inverse()
    if "cov_factor" in params:
        return params["cov_factor"] @ params["cov_factor"].mT + params["cov_diag"].diag_embed()
    return (params.get("scale", 1) * torch.ones_like(params["loc"])).square().diag_embed()
