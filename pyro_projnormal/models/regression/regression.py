"""Regression of a direction on the columns of a table, from a formula."""

import os
from typing import Literal

import torch
from torch import Tensor

from ...data import AngleUnit, Data, few, full_turn, warn_caller
from ...fitting import FitWarning
from ...formula import Design, orthonormal, read_design, term_name
from ...infer import isolated, posterior
from .estimate import Findings, FitRecord
from .model import RegressionModel
from .noise import Noise, require_covariance
from .priors import PriorOption, read_priors
from .response import Response, read_formula
from .result import RegressionFit
from .start import Landscape, pilot
from .uncertainty import gather_draws

# In nats: a maximum of the likelihood is good to every digit that a summary prints.
_TOLERANCE = 1e-9
_UNBOUNDED = (
    "The concentration has no best value, as when the terms fit some rows exactly. Use fewer terms or a "
    "simpler covariance, or hold it with a number for `priors`."
)
_SINGULAR = (
    "The best fit has a singular covariance, as is common for concentrated rows, so it has no intervals. "
    "Use covariance='esag' or 'identity', or method='svi'."
)


class Regression:
    """A projected normal whose loc is linear in the terms of a formula, in any dimension.

        y = x / ‖x‖,  x ~ N(β'd + Σ_g u_g'z, Σ),  for a row's fixed columns d and group columns z

    So each term can change both the direction and the concentration. The default priors are weak, and do not
    depend on the origin or the unit of a covariate. It needs the ``regression`` extra.

    Args:
        formula: such as ``"heading ~ wind * species + (1 + wind | bird)"``. The response is a column of
            angles, ``lat_lon(lat, lon)``, or ``direction(x, y, ...)`` for vectors of any length.
        unit: ``"deg"`` or ``"rad"``, for the response and for every angle that is reported. If it is left
            out it is ``"deg"``, but angles that are small enough to be radians are refused.
        covariance: Σ: ``"identity"``, ``"diagonal"``, ``"full"``, ``"esag"``, or an int k for diagonal plus
            rank k. The scale of x is not identified, so ``"isotropic"`` is the identity.
        priors: a dict by term. For a fixed term, the prior of its coefficients in the table's units; for a
            group, that of its standard deviations. Each is a Pyro distribution, or the scale of a normal
            one. One number, in place of the dict, sets the scale of all the default priors.

    Example:
        >>> table = {"heading": [350, 10, 5, 20, 80, 95, 100, 70], "site": list("aaaabbbb")}
        >>> fit = pn.Regression("heading ~ site", unit="deg").fit(table, method="mle")
        >>> fit.differences("site")["turn"].round().tolist()
        [80.0]
    """

    def __init__(
        self,
        formula: str,
        unit: AngleUnit | None = None,
        covariance: str | int = "identity",
        priors: PriorOption = None,
    ) -> None:
        self._formula = read_formula(formula)
        if unit is not None:
            full_turn(unit)
        require_covariance(covariance)
        if "." not in self._formula.covariates:  # The terms of a dot are known only with the table.
            read_priors(priors, self._formula)
        self.formula, self.unit, self.covariance, self.priors = formula, unit, covariance, priors

    def model(self, table: Data) -> RegressionModel:
        """The Pyro model of this table, for inference of your own. It takes no arguments.

        Its sites are on orthonormal columns, and its ``coefficients(samples)`` gives those of the formula.
        """
        with torch.inference_mode(False):
            design, response, _ = self._read(table)
            return self._tuned(design, response.y, flat=False)[0]

    def fit(
        self,
        table: Data,
        method: Literal["svi", "nuts", "map", "mle"] = "svi",
        *,
        seed: int = 0,
        progress: bool | None = None,
        num_samples: int = 1000,
        num_chains: int = 4,
        max_steps: int | None = None,
    ) -> RegressionFit:
        """Fit the rows of a table. Those with a missing value are dropped, with a warning.

        Args:
            table: a pandas or polars DataFrame, or a dict of columns.
            method: ``"svi"`` or ``"nuts"`` for the posterior, ``"map"`` for its mode, or ``"mle"`` for the
                maximum of the likelihood, in a formula without group terms.

        The other arguments are those of ``pn.posterior``.
        """
        if method not in ("svi", "nuts", "map", "mle"):
            raise ValueError(f"method must be 'svi', 'nuts', 'map' or 'mle', not {method!r}.")
        if method == "mle" and self._formula.group_terms:
            raise ValueError(
                f"method='mle' cannot fit the group term ({self._formula.group_terms[0]}), whose effects "
                "must be integrated out. Use method='svi', or method='map' for a point estimate."
            )
        with torch.inference_mode(False):
            design, response, dropped = self._read(table)
            cautions = _check_lone_rows(design, method)
            model, start, settled = self._tuned(design, response.y, flat=method == "mle")
            found = posterior(
                model,
                method="map" if method == "mle" else method,
                init=start,
                seed=seed,
                progress=progress,
                num_samples=num_samples,
                num_chains=num_chains,
                max_steps=max_steps,
            )
            point, draws, bounded, singular = gather_draws(model, found, num_samples, seed)
        cautions += [_SINGULAR] * singular + [_UNBOUNDED] * (not (settled and bounded))
        if cautions:
            warn_caller(" ".join(cautions), FitWarning)
        law = model.noise.distribution(design.matrix @ point.coefficients[0], point.free[0])
        record = FitRecord(
            method=method,
            converged=found.converged and settled and bounded,
            message=" ".join([found.message, *cautions]),
            dropped=dropped,
            chains=found.num_chains,
            prior_scale=None if method == "mle" else model.scale,
            own_priors=[*map(term_name, model.priors.terms), *model.priors.groups],
            log_likelihood=float(law.log_prob(response.y).sum()) if method == "mle" else None,
            corrected="escaped" in found.diagnostics,
        )
        return RegressionFit(Findings(design, response, model.noise, point, draws, record), model, found)

    @staticmethod
    def load(path: str | os.PathLike) -> RegressionFit:
        """Read a fit that ``RegressionFit.save`` wrote."""
        return RegressionFit.load(path)

    def __repr__(self) -> str:
        return f"Regression({self.formula!r}, unit={self.unit!r}, covariance={self.covariance!r})"

    def _tuned(
        self, design: Design, y: Tensor, flat: bool
    ) -> tuple[RegressionModel, dict[str, Tensor], bool]:
        """The model, a start for its sites, and whether the pilot's concentration came to rest."""
        model = RegressionModel(
            design, y, Noise(self.covariance, y), read_priors(self.priors, design.formula)
        )
        with isolated(), torch.no_grad():
            point, settled = pilot(model, ~_lone_rows(design))
            start = model.write(point)
            if flat:
                model.flat = True
                landscape = Landscape(model, start)
                start = landscape.values(landscape.descend(_TOLERANCE))
        return model, start, settled

    def _read(self, table: Data) -> tuple[Design, Response, int]:
        """The design, the response, and how many rows were dropped."""
        angles = self._formula.response_function != "direction"
        design, dropped = read_design(
            self._formula, table, response_unit=(self.unit or "deg") if angles else None
        )
        carried = angles and any(name in design.units for name in design.formula.response_addends)
        response = Response(design, self.unit or ("deg" if carried else None))
        if not carried:
            response.caution()
        if (response.y - response.y[0]).abs().max() < 1e-12:
            raise ValueError(
                f"All {len(response.y)} rows have the same direction, so there is no spread to fit."
            )
        return design, response, dropped


def _lone_rows(design: Design) -> Tensor:
    """The rows that have a coefficient to themselves: those of leverage 1."""
    return orthonormal(design.matrix, design.root).square().sum(-1) > (1 - 1e-6) * len(design.table)


def _check_lone_rows(design: Design, method: str) -> list[str]:
    if not (lone := _lone_rows(design)).any():
        return []
    fault = (
        f"Rows {few(design.table.index[lone.numpy()].tolist())} each have a coefficient to themselves, as "
    )
    fault += "the only row of a level does"
    if method == "mle":
        raise ValueError(f"{fault}, so the likelihood has no maximum. Drop them, or merge their levels.")
    return [
        f"{fault}. The concentration there comes from the prior: merge those levels, or make them a group."
    ]
