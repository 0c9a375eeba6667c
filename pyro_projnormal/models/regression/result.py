"""What ``Regression.fit`` returns."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...data import Data, require_count, row_index, warn_caller
from ...distributions import ProjectedNormal
from ...fitting import as_frame, require_memory
from ...formula import is_discrete, reference_grid
from ...maths import default_device, to_surface
from ...results import (
    Picklable,
    State,
    format_criteria,
    information_criteria,
    label_from_json,
    label_to_json,
    read_archive,
    to_arviz,
    write_archive,
)
from .effects import Tables
from .estimate import FittedRegression
from .model import RegressionModel
from .report import write_report

if TYPE_CHECKING:
    from pandas import DataFrame

    from ...infer import Posterior

# to_arviz leaves out the log-likelihood of each row at each draw above this many numbers: 160 MB.
_LARGEST_POINTWISE = 20_000_000
# differences compares at most this many values, which make half a million pairs.
_MOST_COMPARED = 1000
_KIND = "RegressionFit"


class RegressionFit(Picklable):
    """The result of ``Regression.fit``. It keeps a copy of the fitted rows, and so does a saved file.

    Attributes:
        formula, unit, resolution, method: as they were asked for, or for ``unit``, as it was found.
        signed: whether angles are given from −180° to 180°, as some fitted ones were, or from 0° to 360°.
        discrete: the columns that have levels, as against the numeric covariates.
        converged: whether the fit can be relied on. If not, it warned.
        exact: whether the draws come from Markov chains that passed their diagnostics, in a fit that
            converged. It is False for a variational approximation and for a mode.
        message: how it ended.
        log_likelihood: log L after ``method="mle"``, against arc length or area, or with a ``resolution``
            as a probability. Otherwise None, as are ``aic`` and ``bic``.
        aic: 2k − 2 log L, for k free parameters.
        bic: k log N − 2 log L, where N is the sum of the weights.
        model: the Pyro model, which needs no arguments. It is None in a fit that was loaded.
        posterior: what ``pn.posterior`` returned for it, with the diagnostics. That too is None once loaded.

    Example:
        >>> table = {"heading": [350, 10, 5, 20, 80, 95, 100, 70], "site": list("aaaabbbb")}
        >>> fit = pn.Regression("heading ~ site", unit="deg").fit(table, method="mle")
        >>> fit.predict({"site": ["a", "b"]}).round().tolist()
        [6.0, 86.0]
    """

    _format_version = 2

    def __init__(
        self,
        fitted: FittedRegression,
        model: RegressionModel | None = None,
        posterior: "Posterior | None" = None,
    ) -> None:
        self._fitted = fitted
        self._design = fitted.design
        self._response = fitted.response
        self.model = model
        self.posterior = posterior
        self.formula = self._design.formula.text
        self.signed = self._response.signed
        self.unit = self._response.unit
        self.resolution = self._response.resolution
        record = fitted.record
        self.method = record.method
        self.converged = record.converged
        self.exact = record.verdict.exact
        self.message = record.message
        columns = self._design.formula.right_columns
        self.discrete = [name for name in columns if is_discrete(self._design, name)]
        self.log_likelihood = record.log_likelihood
        self.aic: float | None = None
        self.bic: float | None = None
        if self.log_likelihood is not None:
            count = fitted.point.coefficients.numel() + fitted.noise.size
            self.aic, self.bic = information_criteria(self.log_likelihood, count, float(self.weights.sum()))

    @default_device("cpu")
    def predict(self, table: Data, *, lat_lon: bool = False) -> Tensor:
        """The mean direction of each row: an angle in ``unit``, or a unit vector for the other responses.

        A group's level that is new, missing or left out is averaged over. A row that lacks a covariate gets
        NaN, with a warning.

        Args:
            table: new rows, or the fitted ones. They need not have the response.
            lat_lon: whether to give a point on the sphere as its latitude and longitude, in two columns.
        """
        if lat_lon and self._response.n != 3:
            raise ValueError(f"lat_lon=True needs a fit on the sphere, but this has n = {self._response.n}.")
        rows, complete = self._design.read(table)
        vectors = self._fitted.directions(self._design.matrices(rows))
        if lat_lon:
            return _filled(self._response.lat_lon(vectors), complete)
        if self._response.form == "angle":
            return _filled(self._response.angle(vectors), complete)
        return _filled(to_surface(vectors, None), complete)

    @default_device("cpu")
    def sample(self, table: Data, num_samples: int = 1) -> Tensor:
        """Posterior predictive responses for the rows, draws first. It draws from torch's random state.

        They have the form of the response: angles ``(num_samples, rows)``, latitudes and longitudes
        ``(num_samples, rows, 2)``, or unit vectors. They are not rounded to ``resolution``. Within a draw,
        the rows share their coefficients, and the effect of any new level that they share.
        """
        count = require_count("num_samples", num_samples)
        rows, complete = self._design.read(table)
        # Each draw copies the parameters, and the responses are held about four times over.
        each = sum(part.numel() for part in self._fitted.point.tensors) + 4 * len(rows) * self._response.n
        work = f"num_samples={count:,} for {len(rows):,} rows"
        require_memory(count * each, complete.device, work, "Draw fewer at a time.")
        draws = self._response.as_written(self._fitted.sample(rows, count))
        return _filled(draws.transpose(0, 1), complete).transpose(0, 1).contiguous()

    @default_device("cpu")
    def prediction_intervals(self, table: Data, prob: float = 0.9) -> "DataFrame":
        """Where a new response falls with probability ``prob``, for each row and under the table's index.

        They allow for the noise, the uncertain coefficients, and a group's level that is new or left out.

        Returns:
            On the circle, the mean ``direction`` and the arc from ``low`` up to ``high``, as in 350° to 380°.
            Beyond it, the mean direction as in ``effects``, and the angle about it, ``cone``.
        """
        tables = Tables(self._fitted, prob)
        rows, complete = self._design.read(table)
        columns = tables.prediction_intervals(self._design.matrices(rows))
        frame = as_frame({name: _filled(values, complete) for name, values in columns.items()}, {})
        index = row_index(table)
        if index is None:
            return frame
        return frame.set_axis(index)

    @default_device("cpu")
    def log_prob(self, table: Data) -> Tensor:
        """The log density of each row's direction, against arc length in radians, or area.

        With a ``resolution`` it is the log probability of the row's sector. It is averaged over the
        posterior, or is at the mode. Groups and missing values are as in ``predict``.
        """
        response_unit = None
        if self._response.form != "direction" and isinstance(self.unit, str):
            response_unit = self.unit
        rows, complete = self._design.read(table, response=True, response_unit=response_unit)
        values = self._fitted.log_prob(self._design.matrices(rows), self._response.vectors(rows))
        return _filled(values, complete)

    @default_device("cpu")
    def distribution(self, table: Data) -> ProjectedNormal:
        """The law of each row's unit vector at the point estimate, to draw from or for ``angles.cdf``."""
        rows = self._design.matrices(self._design.read(table, whole=True)[0])
        return self._fitted.point.take(0).distribution(rows, self._fitted.noise)

    @default_device("cpu")
    def effects(
        self, *columns: str, at: Mapping[str, Data] | None = None, prob: float = 0.9, predictive: bool = False
    ) -> "DataFrame":
        """The mean direction and concentration by level, or along a covariate, with central intervals.

        loc is averaged over the fitted rows' other covariates, in a typical level of each group. It warns
        if they turn the direction so far that the average is short. An interval of angles always runs from
        low to high through the estimate, as from −10° to 20° or 350° to 380°.

        Args:
            columns: one column of the table, or several for all their combinations, or none for the mean.
            at: values by column. A list replaces the default values, and one value holds a column fixed.
            prob: the probability that an interval holds.
            predictive: whether to add ``direction_predictive_low`` and ``_high``, between which a new row
                falls, with other covariates like the fitted rows' and a new level of each other group.

        Returns:
            A DataFrame of ``direction``, ``concentration`` (‖loc‖) and ``resultant_length`` (‖E[y]‖), each
            with its ``_low`` and ``_high``. Beyond the circle, the direction is ``lat`` and ``lon`` or a
            column per coordinate, and ``cone`` is the angle within which it lies.
        """
        tables = Tables(self._fitted, prob)
        frame = tables.effects(*reference_grid(self._design, columns, at), predictive)
        if tables.cautions:
            warn_caller(" ".join(tables.cautions))
        return frame

    @default_device("cpu")
    def differences(
        self, column: str, *, at: Mapping[str, Data] | None = None, prob: float = 0.9
    ) -> "DataFrame":
        """The changes between each two levels, or from a covariate's 10th percentile to its 90th.

        Each is the mean of the fitted rows' own changes, with their other covariates as they were. ``turn``
        is the change of direction, positive toward larger angles. Beyond the circle it is the ``angle``
        between the two, whose interval reaches 0° if they may be the same, and 180° if they may be opposite.
        The arguments are as in ``effects``.
        """
        grid, shown = reference_grid(self._design, [column], at, (0.1, 0.9))
        if shown != [column] or len(grid) < 2:
            raise ValueError(f"differences needs several values of {column!r}, and one of each other column.")
        if len(grid) > _MOST_COMPARED:
            raise ValueError(
                f"differences compares at most {_MOST_COMPARED} values, and {column!r} has {len(grid)}. "
                f"Choose some with at={{{column!r}: [...]}}, or use effects."
            )
        tables = Tables(self._fitted, prob)
        frame = tables.differences(grid, column)
        if tables.cautions:
            warn_caller(" ".join(tables.cautions))
        return frame

    @default_device("cpu")
    def coefficients(self, prob: float = 0.9) -> "DataFrame":
        """The ``estimate``, ``low``, ``high`` and ``sd`` of each fixed column, on each axis of loc."""
        return Tables(self._fitted, prob).coefficients()

    @property
    @default_device("cpu")
    def samples(self) -> dict[str, Tensor]:
        """Draws by name, draws first, in the units of the table. ``to_arviz`` labels their dimensions."""
        named = self._fitted.named(self._fitted.point_and_draws[-1])
        return {name: value.clone() for name, (value, _) in named.items()}

    @property
    def table(self) -> "DataFrame":
        """The fitted rows, in the columns that the formula names."""
        return self._design.table.copy()

    @property
    def directions(self) -> Tensor:
        """The response of each fitted row, as a unit vector."""
        return self._response.y.clone()

    @property
    def weights(self) -> Tensor:
        """How often each fitted row was seen: 1, unless the fit was given weights."""
        return self._response.weights.clone()

    @default_device("cpu")
    def summary(self, prob: float = 0.9) -> str:
        """A report: the direction and concentration by each term, differences, groups and coefficients."""
        return write_report(self._fitted, prob, format_criteria(self.log_likelihood, self.aic, self.bic))

    @default_device("cpu")
    def to_arviz(self) -> Any:
        """``samples`` with their labels, the data, and each row's log-likelihood, as ``arviz.loo`` needs.

        A row keeps its label or number in the table, and is repeated as often as its weight. Fractional
        weights give no log-likelihood, with a warning. After chains there are ``sample_stats`` too.
        """
        fitted = self._fitted
        y = self._response.y
        draws = fitted.point_and_draws[-1]
        rows = torch.arange(len(y))
        log_likelihood = None
        if self._can_export_likelihood():
            rows = rows.repeat_interleave(self._response.weights.long())
            parts = fitted.log_likelihoods(self._design.matrices(self._design.table), y, draws)
            log_likelihood = {"y": torch.cat(list(parts), 1)[:, rows]}
        posterior = {}
        dims = {"y": ["row", "axis"]}
        coords = {"row": self._design.table.index[rows.numpy()].tolist()}
        for name, (values, labels) in fitted.named(draws).items():
            posterior[name] = values
            dims[name] = list(labels)
            coords |= labels
        return to_arviz(
            posterior,
            num_chains=fitted.record.chains,
            log_likelihood=log_likelihood,
            sample_stats=fitted.sample_stats,
            observed_data={"y": y[rows]},
            dims=dims,
            coords=coords,
        )

    def _can_export_likelihood(self) -> bool:
        """Whether each observation's log-likelihood can be given at each posterior draw. If not, say why."""
        if self._fitted.is_mode:
            return False
        weights = self._response.weights
        size = len(self._fitted.point_and_draws[-1].coefficients) * float(weights.sum())
        if not torch.equal(weights, weights.round()):
            reason = "some weights are not whole numbers, so the rows are not whole observations"
        elif size > _LARGEST_POINTWISE:
            reason = f"it has {size:,.0f} numbers, and the limit is {_LARGEST_POINTWISE:,}. Keep fewer draws"
        else:
            return True
        warn_caller(f"to_arviz leaves out the log-likelihood that arviz.loo needs: {reason}.")
        return False

    @default_device("cpu")
    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one file of plain arrays and JSON, which ``load`` reads."""
        write_archive(path, _KIND, self._format_version, *self._fitted.pack(label_to_json))

    @staticmethod
    @default_device("cpu")
    def load(path: str | os.PathLike) -> "RegressionFit":
        """Read a saved fit. No code from the file is run: its formula may call only the allowed functions."""
        unpack = partial(FittedRegression.unpack, decode=label_from_json)
        return RegressionFit(read_archive(path, _KIND, RegressionFit._format_version, unpack))

    def _to_state(self) -> State:
        """The header and the tensors of a saved file, with the labels as they are."""
        return {"parts": self._fitted.pack(lambda label: label)}

    @default_device("cpu")
    def _from_state(self, state: State, version: int) -> None:
        """Set up the fit from those, with no model and no posterior."""
        header, tensors = state["parts"]
        RegressionFit.__init__(self, FittedRegression.unpack(header, tensors, lambda label: label))

    def __repr__(self) -> str:
        return f"RegressionFit({self.formula!r}, method={self.method!r}, converged={self.converged})"


def _filled(values: Tensor, complete: Tensor) -> Tensor:
    """The values of the complete rows, with NaN at the others."""
    result = values.new_full((len(complete), *values.shape[1:]), math.nan)
    result[complete] = values
    return result
