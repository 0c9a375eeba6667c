"""What ``Regression.fit`` returns."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...data import (
    Data,
    as_coordinates,
    import_extra,
    label_from_json,
    label_to_json,
    read_archive,
    write_archive,
)
from ...distributions import ProjectedNormal
from ...formula import is_discrete, reference_grid
from ...maths import to_surface
from .effects import Intervals
from .estimate import Findings
from .model import RegressionModel
from .report import write_report
from .storage import KIND, VERSION, pack_estimate, unpack_estimate

if TYPE_CHECKING:
    from arviz import InferenceData
    from pandas import DataFrame

    from ...infer import Posterior

# to_arviz leaves out the log-likelihood of each row at each draw above this many numbers: 160 MB.
_LARGEST_POINTWISE = 20_000_000


class RegressionFit:
    """The result of ``Regression.fit``. It keeps a copy of the fitted rows, and so does a saved file.

    Attributes:
        formula, unit, method: as they were asked for, or for ``unit``, as it was found.
        signed: whether angles are given from −180° to 180°, as some fitted ones were, or from 0° to 360°.
        discrete: the columns that have levels, as against the numeric covariates.
        converged: whether the fit can be relied on. If not, it warned.
        message: how it ended.
        log_likelihood: log L after ``method="mle"``, against arc length or area. Otherwise None, as are
            ``aic`` and ``bic``.
        aic: 2k − 2 log L, for k free parameters.
        bic: k log N − 2 log L.
        model: the Pyro model, which takes no arguments. It is None in a fit that was loaded.
        posterior: what ``pn.posterior`` returned for it, with the diagnostics. That too is None once loaded.

    Example:
        >>> table = {"heading": [350, 10, 5, 20, 80, 95, 100, 70], "site": list("aaaabbbb")}
        >>> fit = pn.Regression("heading ~ site", unit="deg").fit(table, method="mle")
        >>> fit.predict({"site": ["a", "b"]}).round().tolist()
        [6.0, 86.0]
    """

    def __init__(
        self, estimate: Findings, model: RegressionModel | None = None, posterior: "Posterior | None" = None
    ) -> None:
        self._estimate, self._design, record = estimate, estimate.design, estimate.record
        self.model, self.posterior = model, posterior
        self.formula, self.unit = self._design.formula.text, self._estimate.response.unit
        self.method, self.converged, self.message = record.method, record.converged, record.message
        self.signed = self._estimate.response.signed
        columns = dict.fromkeys(self._design.formula.covariates + self._design.formula.groups)
        self.discrete = [name for name in columns if is_discrete(self._design, name)]
        self.log_likelihood = record.log_likelihood
        self.aic: float | None = None
        self.bic: float | None = None
        if self.log_likelihood is not None:
            count = estimate.point.coefficients.numel() + estimate.noise.size
            self.aic = 2 * count - 2 * self.log_likelihood
            self.bic = count * math.log(len(self._estimate.response.y)) - 2 * self.log_likelihood

    def predict(self, table: Data) -> Tensor:
        """The mean direction of each row: an angle in ``unit``, or a unit vector for the other responses.

        A group's level that is new, missing or left out is averaged over. A row that lacks a covariate gets
        NaN, with a warning.
        """
        rows, complete = self._design.read(table)
        vectors, response = self._estimate.directions(self._design.matrices(rows)), self._estimate.response
        return _filled(
            response.angle(vectors) if response.form == "angle" else to_surface(vectors, None),
            complete,
        )

    def log_prob(self, table: Data) -> Tensor:
        """The log density of each row's direction, against arc length in radians, or area.

        It is averaged over the posterior, or is at the mode. Groups and missing values are as in ``predict``.
        """
        rows, complete = self._design.read(
            table,
            response=True,
            response_unit=None if self._estimate.response.form == "direction" else self.unit,
        )
        return _filled(
            self._estimate.log_prob(self._design.matrices(rows), self._estimate.response.vectors(rows)),
            complete,
        )

    def distribution(self, table: Data) -> ProjectedNormal:
        """The law of each row's unit vector at the point estimate, to draw from or for ``angles.cdf``."""
        rows = self._design.matrices(self._design.read(table, whole=True)[0])
        return self._estimate.distribution(rows, self._estimate.point.take(0))

    def effects(self, *columns: str, at: Mapping[str, Data] | None = None, prob: float = 0.9) -> "DataFrame":
        """The mean direction and concentration by level, or along a covariate, with central intervals.

        loc is averaged over the fitted rows' other covariates, in a typical level of each group. An interval
        of angles always runs from low to high through the estimate, as from −10° to 20° or 350° to 380°.

        Args:
            columns: one column of the table, or several for all their combinations, or none for the mean.
            at: values by column. A list replaces the default values, and one value holds a column fixed.
            prob: the probability that an interval holds.

        Returns:
            A DataFrame of ``direction``, ``concentration`` (‖loc‖) and ``resultant_length`` (‖E[y]‖), each
            with its ``_low`` and ``_high``. Beyond the circle, the direction is ``lat`` and ``lon`` or a
            column per coordinate, and ``cone`` is the angle within which it lies.
        """
        return Intervals(self._estimate, prob).effects(*reference_grid(self._design, columns, at))

    def differences(
        self, column: str, *, at: Mapping[str, Data] | None = None, prob: float = 0.9
    ) -> "DataFrame":
        """The changes between each two levels, or from a covariate's 10th percentile to its 90th.

        ``turn`` is the change of direction, positive toward larger angles. Beyond the circle it is the
        ``angle`` between the two, whose interval reaches 0° if they may be the same, and 180° if they may be
        opposite. The rest is as in ``effects``.
        """
        grid, shown = reference_grid(self._design, [column], at, (0.1, 0.9))
        if shown != [column] or len(grid) < 2:
            raise ValueError(f"differences needs several values of {column!r}, and one of each other column.")
        first, second = torch.triu_indices(len(grid), len(grid), 1)
        return Intervals(self._estimate, prob).differences(grid, column, first, second)

    def coefficients(self, prob: float = 0.9) -> "DataFrame":
        """The ``estimate``, ``low``, ``high`` and ``sd`` of each fixed column, on each axis of loc."""
        return Intervals(self._estimate, prob).coefficients()

    @property
    def samples(self) -> dict[str, Tensor]:
        """Draws by name, draws first, in the units of the table. ``to_arviz`` labels their dimensions."""
        return {
            name: value.clone()
            for name, (value, _) in self._estimate.named(self._estimate.stages[-1]).items()
        }

    @property
    def table(self) -> "DataFrame":
        """The fitted rows, in the columns that the formula names."""
        return self._design.table.copy()

    @property
    def directions(self) -> Tensor:
        """The response of each fitted row, as a unit vector."""
        return self._estimate.response.y.clone()

    def summary(self, prob: float = 0.9) -> str:
        """A report: the direction and concentration by each term, differences, groups and coefficients."""
        criteria = ""
        if self.log_likelihood is not None:
            criteria = f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        return write_report(self._estimate, prob, criteria)

    def to_arviz(self) -> "InferenceData":
        """``samples`` with their labels, the data, and each row's log-likelihood, as ``arviz.loo`` needs."""
        arviz, estimate, y = (
            import_extra("arviz", "arviz", "to_arviz"),
            self._estimate,
            self._estimate.response.y,
        )
        draws = estimate.stages[-1]
        named = estimate.named(draws)

        def by_chain(values: Tensor) -> Data:
            chains = values.tensor_split(estimate.record.chains)
            return torch.stack([chain[: len(chains[-1])] for chain in chains]).numpy()

        pointwise = None
        if not estimate.is_mode and len(draws.free) * len(y) <= _LARGEST_POINTWISE:
            parts = estimate.log_densities(self._design.matrices(self._design.table), y, draws)
            pointwise = {"y": by_chain(torch.cat(list(parts), 1))}
        coords = {name: as_coordinates(labels) for _, dims in named.values() for name, labels in dims.items()}
        rows = {"row": as_coordinates(self._design.table.index.tolist())}
        data = arviz.from_dict(
            posterior={name: by_chain(values) for name, (values, _) in named.items()},
            observed_data={"y": y.numpy().copy()},
            coords=coords | rows,
            dims={name: list(dims) for name, (_, dims) in named.items()} | {"y": ["row", "axis"]},
        )
        if pointwise is not None:
            data.add_groups(log_likelihood=pointwise, coords=rows, dims={"y": ["row"]})
        return data

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file of plain arrays and JSON, which ``load`` reads."""
        write_archive(path, KIND, VERSION, *pack_estimate(self._estimate, label_to_json))

    @staticmethod
    def load(path: str | os.PathLike) -> "RegressionFit":
        """Read a saved fit. No code from the file is run: its formula may call only the allowed functions."""
        return RegressionFit(
            read_archive(path, KIND, VERSION, partial(unpack_estimate, decode=label_from_json))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, "parts": pack_estimate(self._estimate, lambda label: label)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > VERSION:
            raise ValueError(f"This fit was pickled in format {state['version']}. Upgrade pyro_projnormal.")
        header, tensors = state["parts"]
        RegressionFit.__init__(self, unpack_estimate(header, tensors, lambda label: label))

    def __repr__(self) -> str:
        return f"RegressionFit({self.formula!r}, method={self.method!r}, converged={self.converged})"


def _filled(values: Tensor, complete: Tensor) -> Tensor:
    result = values.new_full((len(complete), *values.shape[1:]), math.nan)
    result[complete] = values
    return result
