"""Regression of a direction on the columns of a table, from a formula."""

import os
from typing import Literal

import torch
from torch import Tensor

from ...data import AngleUnit, Data, read_unit, warn_caller
from ...formula import Design, read_design, term_name
from ...infer import posterior
from ...maths import default_device
from ...results import FitWarning, Picklable, State
from .checks import Caution, TableChecks
from .draws import collect_draws
from .estimate import FitRecord, FittedRegression
from .model import RegressionModel
from .noise import require_covariance
from .pilot import drop_priors, run_pilot
from .priors import PriorOption, read_priors
from .response import Response, read_formula, read_resolution, require_unit
from .result import RegressionFit
from .rounding import as_recorded

# What ``pn.posterior`` is asked for. The maximum of the likelihood is the mode under flat priors.
_POSTERIOR_METHODS: dict[str, Literal["svi", "hmc", "nuts", "map"]] = {
    "svi": "svi",
    "hmc": "hmc",
    "nuts": "nuts",
    "map": "map",
    "mle": "map",
}
# Units that do not count days: angles, and a clock's hours, minutes and seconds.
_NOT_DAYS = ("deg", "rad", 12, 24, 720, 1440, 43_200, 86_400)
_UNBOUNDED = (
    "The concentration has no best value, as when the terms fit some rows exactly. Use fewer terms or a "
    "simpler covariance, or hold it with a number for `priors`."
)
_SINGULAR = (
    "The best fit has a singular covariance, as is common for concentrated rows, so it has no intervals. "
    "Use covariance='esag' or 'identity', or method='svi'."
)


class Regression(Picklable):
    """A projected normal whose loc is linear in the terms of a formula, in any dimension.

        y = x / ‖x‖,  x ~ N(β'd + Σ_g u_g'z, Σ),  for a row's fixed columns d and group columns z

    So each term can change both the direction and the concentration. The default priors are weak, and do not
    depend on the origin or the unit of a covariate. It needs the ``regression`` extra.

    Args:
        formula: such as ``"heading ~ wind * species + (1 + wind | bird)"``. The response is a column of
            angles, ``lat_lon(lat, lon)``, or ``direction(x, y, ...)`` for vectors of any length.
        unit: for the response and for every angle that is reported. It is ``"deg"``, ``"rad"`` or the length
            of one turn: 24 for clock hours, 365.25 for days of the year, 180 for axes on the circle. If
            it is left out it is ``"deg"``, but angles that are small enough to be radians are refused.
        covariance: Σ: ``"identity"``, ``"diagonal"``, ``"full"``, ``"esag"``, or an int k for diagonal plus
            rank k. The scale of x is not identified, so ``"isotropic"`` is the identity.
        priors: a dict by term. For a fixed term, the prior of its coefficients in the table's units; for a
            group, that of its standard deviations. Each is a Pyro distribution, or the scale of a normal
            one. One number, in place of the dict, sets the scale of all the default priors.
        resolution: the step that angles were rounded to, in ``unit``: 22.5 for 16 points of the compass. Each
            row is then scored by the mass of the sector of that width about its angle.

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
        *,
        resolution: float | None = None,
    ) -> None:
        self._formula = read_formula(formula)
        if unit is not None:
            unit = read_unit(unit)
        self.unit = unit
        require_unit(self.unit, self._formula)
        self.resolution = read_resolution(resolution, self.unit, self._formula)
        require_covariance(covariance)
        if "." not in self._formula.covariates:  # The terms of a dot are known only with the table.
            read_priors(priors, self._formula)
        self.formula = formula
        self.covariance = covariance
        self.priors = priors

    @default_device("cpu")
    def model(self, table: Data, *, weights: Data = None) -> RegressionModel:
        """The Pyro model of this table, for inference of your own. It needs no arguments.

        Its sites are on orthonormal columns, and its ``coefficients(samples)`` gives those of the formula.
        """
        with torch.inference_mode(False):
            design, response, _ = self._read(table, weights)
            return self._pilot(design, response, TableChecks(design, response))[0]

    @default_device("cpu")
    def fit(
        self,
        table: Data,
        method: Literal["svi", "hmc", "nuts", "map", "mle"] = "svi",
        *,
        weights: Data = None,
        seed: int = 0,
        progress: bool | None = None,
        num_samples: int = 1000,
        num_chains: int = 4,
        max_steps: int | None = None,
        correct: bool = True,
        compile: bool = False,
        max_seconds: float | None = None,
    ) -> RegressionFit:
        """Fit the rows of a table. Those with a missing value are dropped, with a warning.

        Args:
            table: a pandas or polars DataFrame, or a dict of columns.
            method: ``"svi"``, ``"hmc"`` or ``"nuts"`` for the posterior, ``"map"`` for its mode, or ``"mle"``
                for the maximum of the likelihood, in a formula without group terms.
            weights: how often each row was seen, as a column's name or a number for each row. The fit is that
                of the table with its rows repeated so often.

        The other arguments are those of ``pn.posterior``. The pilot fit that sets the priors' scale comes
        before the clock of ``max_seconds`` starts.
        """
        if method not in list(_POSTERIOR_METHODS):
            raise ValueError(f"method must be 'svi', 'hmc', 'nuts', 'map' or 'mle', not {method!r}.")
        if method == "mle" and self._formula.group_terms:
            raise ValueError(
                f"method='mle' cannot fit the group term ({self._formula.group_terms[0]}), whose effects "
                "must be integrated out. Use method='svi', or method='map' for a point estimate."
            )
        if max_seconds is not None and method not in ("svi", "hmc"):
            raise ValueError(f"max_seconds limits method='svi' or 'hmc', not {method!r}. Use max_steps.")
        is_mle = method == "mle"
        with torch.inference_mode(False):
            design, response, dropped = self._read(table, weights)
            checks = TableChecks(design, response)
            cautions = checks.before_fit(method)
            model, start, scale_converged = self._pilot(design, response, checks)
            if is_mle:
                start = drop_priors(model, start)
            found = posterior(
                model,
                method=_POSTERIOR_METHODS[method],
                init=start,
                seed=seed,
                progress=progress,
                num_samples=num_samples,
                num_chains=num_chains,
                max_steps=max_steps,
                correct=correct,
                compile=compile,
                max_seconds=max_seconds,
            )
            point, draws, bounded, singular = collect_draws(model, found, num_samples, seed)
        law = point.take(0).distribution(design.matrices(design.table), model.noise)
        if not (scale_converged and bounded) and not any(caution.fatal for caution in cautions):
            cautions.append(Caution(_UNBOUNDED, fatal=True))
        if singular:
            cautions.append(Caution(_SINGULAR, fatal=False))
        cautions += checks.after_fit(law.loc)
        if cautions:
            warn_caller(" ".join(caution.text for caution in cautions), FitWarning)
        if is_mle:
            log_likelihood = float(response.weights @ as_recorded(law, response.sector).log_prob(response.y))
            prior_scale = None
        else:
            log_likelihood = None
            prior_scale = model.scale
        priors = read_priors(self.priors, design.formula)
        record = FitRecord(
            method=method,
            converged=found.converged and not any(caution.fatal for caution in cautions),
            message=" ".join([found.message, *(caution.text for caution in cautions)]),
            dropped=dropped,
            chains=found.num_chains,
            prior_scale=prior_scale,
            own_priors=[*map(term_name, priors.terms), *priors.groups],
            log_likelihood=log_likelihood,
            corrected=found.ran in ("hmc", "nuts"),
        )
        fitted = FittedRegression(design, response, model.noise, point, draws, record, found.sample_stats)
        return RegressionFit(fitted, model, found)

    @staticmethod
    def load(path: str | os.PathLike) -> RegressionFit:
        """Read a fit that ``RegressionFit.save`` wrote."""
        return RegressionFit.load(path)

    def __repr__(self) -> str:
        if self.resolution is None:
            rounding = ""
        else:
            rounding = f", resolution={self.resolution:g}"
        return f"Regression({self.formula!r}, unit={self.unit!r}, covariance={self.covariance!r}{rounding})"

    def _to_state(self) -> State:
        """The arguments. The formula is parsed again on loading."""
        return {name: value for name, value in vars(self).items() if name != "_formula"}

    def _from_state(self, state: State, version: int) -> None:
        """Set up the regression from its arguments. Older pickles have no ``resolution``."""
        vars(self).update({"resolution": None} | state, _formula=read_formula(state["formula"]))

    def _pilot(
        self, design: Design, response: Response, checks: TableChecks
    ) -> tuple[RegressionModel, dict[str, Tensor], bool]:
        """The model, a start for its sites, and whether the scale of its priors converged."""
        priors = read_priors(self.priors, design.formula)
        model = RegressionModel(design, response, self.covariance, priors)
        return model, *run_pilot(model, checks.informative, tune_scale=priors.scale is None)

    def _read(self, table: Data, weights: Data) -> tuple[Design, Response, int]:
        """The design, the response, and how many rows were dropped."""
        require_unit(self.unit, self._formula)  # An older pickle may hold a unit that is now refused.
        unit = self.unit or "deg"
        is_angle = self._formula.response_function != "direction"
        if is_angle and isinstance(unit, str):
            response_unit = unit
        else:
            response_unit = None
        design, dropped = read_design(self._formula, table, response_unit=response_unit, weights=weights)
        angles = []
        if is_angle:
            angles = design.formula.response_addends
        carried = any(name in design.units for name in angles)
        if unit in _NOT_DAYS and any(design.table[name].dtype.kind in "Mm" for name in angles):
            raise ValueError(
                f"The response holds dates or durations, which count days, and unit={unit!r} does not. "
                "Convert it to hours for unit=24, as with column / pandas.Timedelta(hours=1), or to days of "
                "the year for unit=365.25, as with column.dt.dayofyear."
            )
        known_unit = self.unit
        if carried:
            known_unit = unit
        response = Response(design, known_unit, self.resolution)
        if not (carried and response_unit):
            response.warn_of_unit(is_given=self.unit is not None)
        return design, response, dropped
