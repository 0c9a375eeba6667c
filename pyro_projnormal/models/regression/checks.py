"""Tables that would give intervals that cannot be believed: tied levels, lone rows and coarse rounding."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import few, grid_step
from ...formula import Design, columns_in, orthonormal
from .response import Response

# Rounding matters once it biases the concentration by this many standard errors, at which a 90% interval
# covers 86%; and by this part of itself, so that a huge table is not faulted for a trifle.
_BIAS_IN_ERRORS = 0.5
_LEAST_BIAS = 0.01
# A grid is still found if this share of the rows, with the rarest values, lies off it.
_STRAYS = 0.05
# Two widths that agree to within this part are the same: 22.5° may be written as 23°.
_SAME_WIDTH = 0.06
# A leverage or a share of variance within this of 1 is 1, but for rounding.
_ROUNDING = 1e-6
# A message names at most this many cells.
_MOST_NAMED = 5


class Caution(NamedTuple):
    """A sentence or two for the user, and whether the fit must then not count as converged."""

    text: str
    fatal: bool


class _Cells(NamedTuple):
    """The rows split into cells, which are the combinations of values in one term's ``columns``.

    ``codes`` gives each row's cell. A cell ``is_free`` if the coefficients can change its loc and no other.
    """

    columns: list[str]
    codes: Tensor
    is_free: Tensor


class TableChecks:
    """The checks of one table.

    Attributes:
        informative: the rows whose concentration has a best value, or all rows if there are none.
    """

    def __init__(self, design: Design, response: Response) -> None:
        self._design = design
        self._response = response
        if (response.y - response.y[0]).abs().max() < 1e-12:
            raise ValueError(
                f"All {len(response.y)} rows have the same direction, so there is no spread to fit."
            )
        columns = orthonormal(design.matrix, design.root)
        self._partitions = list(self._find_cells(columns))
        full_leverage = response.shares * columns.square().sum(-1) > 1 - _ROUNDING
        # A lone row has a coefficient to itself. Tied rows share theirs, and have no spread between them.
        self._lone = full_leverage & (response.weights <= 1)
        self._tied = full_leverage & ~self._lone
        self._tied_names = []
        for cells in self._partitions:
            tied = (cells.is_free & self._is_tied(cells.codes))[cells.codes] & ~self._lone
            self._tied_names += self._names(cells, cells.codes[tied].unique())
            self._tied |= tied
        unbounded = self._lone | self._tied
        self.informative = ~unbounded | unbounded.all()

    def before_fit(self, method: str) -> list[Caution]:
        """Cautions on rows whose concentration only a prior can bound."""
        cautions = []
        if self._response.weights.mean() < 1 - _ROUNDING:
            text = (
                f"The weights sum to {self._response.weights.sum():.4g} over {len(self._lone)} rows. They "
                "are frequencies, so that counts as the number of observations. If it is not, rescale them."
            )
            cautions.append(Caution(text, fatal=False))
        if self._lone.any():
            rows = self._rows(self._lone)
            fault = f"Rows {rows} each have a coefficient to themselves, as the only row of a level does"
            if method == "mle":
                raise ValueError(
                    f"{fault}, so the likelihood has no maximum. Drop them, or merge their levels."
                )
            remedy = "The concentration there comes from the prior: merge those levels, or make them a group."
            cautions.append(Caution(f"{fault}. {remedy}", fatal=False))
        if self._tied.any():
            cautions.append(self._caution_of_ties(method))
        return cautions

    def _caution_of_ties(self, method: str) -> Caution:
        """What to say of cells whose rows have no spread, or lie within two adjacent sectors."""
        where = _listed(self._tied_names) or f"rows {self._rows(self._tied)}"
        if self._response.sector is None:
            remedy = "Merge those levels, or make them a group"
            if self._response.n == 2:
                remedy = "If they were rounded, give pn.Regression the step as `resolution`"
            text = (
                f"The directions are all tied in {where}, so the concentration there has no bound and "
                f"the intervals mean nothing. {remedy}."
            )
            return Caution(text, fatal=True)
        fault = (
            f"The angles fill at most two adjacent sectors in {where}, so they give only a lower "
            "bound on the concentration there"
        )
        if method == "mle":
            return Caution(f"{fault}, which has no best value: use method='svi'.", fatal=True)
        return Caution(f"{fault}, which is capped by the prior.", fatal=False)

    def after_fit(self, loc: Tensor) -> list[Caution]:
        """A caution if the angles lie on a grid that the fit took no account of, given each row's loc.

        Rounding to a step h adds h²/12 to the variance of an angle (Sheppard), which is about 1/‖loc‖². So it
        shortens loc by the part h²‖loc‖²/24, where N rows know its length to the part 1/sqrt(2N).
        """
        response = self._response
        given = self._response.resolution or 0.0
        if response.n != 2:
            return []
        step = self._grid_step()
        if step is None or abs(step - given) < _SAME_WIDTH * given:
            return []
        grid = f"The angles in {response.title} lie on a grid of {step:.4g}"
        if step < given:
            text = f"{grid}, which is finer than resolution={given:g}. Check that value."
            return [Caution(text, fatal=False)]
        bias = (step**2 - given**2) * (math.tau / response.turn) ** 2 / 24 * loc.square().sum(-1)
        weights = response.weights * ~self._lone
        for cells in self._partitions:
            counts = cells.codes.bincount(weights)
            sums = cells.codes.bincount(weights * bias)
            limits = (_BIAS_IN_ERRORS * (2 * counts).rsqrt()).clamp(min=_LEAST_BIAS)
            is_tied = cells.codes.bincount((~self._tied).double()) == 0
            coarse = (sums > limits * counts) & ~is_tied
            if coarse.any():
                where = _listed(self._names(cells, coarse.nonzero()[:, 0]))
                text = (
                    f"{grid}, which is coarse for their spread in {where}, so the concentration is biased. "
                    f"Pass resolution={step:.4g} to pn.Regression."
                )
                return [Caution(text, fatal=True)]
        return []

    def _find_cells(self, orthonormal_columns: Tensor) -> Iterator[_Cells]:
        """The table as one cell, then each term's cells. A term with more cells than columns is skipped."""
        design = self._design
        shares = self._response.shares
        mixing = torch.rand(len(design.root), dtype=shares.dtype, generator=torch.Generator().manual_seed(0))
        for term in dict.fromkeys([(), *design.formula.terms]):
            within = torch.tensor([set(owner) <= set(term) for owner in design.fixed.owners])
            # Rows that agree in these columns agree in a random mix of them, and no others do.
            cells, codes = (design.matrix[:, within] * mixing[within]).sum(1).unique(return_inverse=True)
            if len(cells) <= len(mixing):
                # A cell is free if its indicator lies in the span of the columns.
                sums = shares.new_zeros(len(cells), len(mixing))
                sums.index_add_(0, codes, shares[:, None] * orthonormal_columns)
                is_free = sums.square().sum(-1) > (1 - _ROUNDING) * codes.bincount(shares)
                yield _Cells(columns_in(*term), codes, is_free)

    def _is_tied(self, codes: Tensor) -> Tensor:
        """For each cell, whether one direction agrees with all its rows, or lies in all their sectors."""
        y = self._response.y
        sector = self._response.sector
        first = y[_first_rows(codes)[codes]]
        if sector is None:
            offsets = (y - first).norm(dim=-1)
            widest = 1e-9
        else:
            offsets = (torch.view_as_complex(y) * torch.view_as_complex(first).conj()).angle()
            widest = (1 + _SAME_WIDTH) * sector
        zeros = offsets.new_zeros(int(codes.max()) + 1)
        low = zeros.scatter_reduce(0, codes, offsets, "amin")
        high = zeros.scatter_reduce(0, codes, offsets, "amax")
        return high - low <= widest

    def _grid_step(self) -> float | None:
        """The step that the angles were rounded to, if any. A few rare values may lie off the grid."""
        response = self._response
        angles, codes = response.angle(response.y).round(decimals=9).unique(return_inverse=True)
        counts, order = codes.bincount(response.weights).sort(stable=True)
        common = counts.cumsum(0) > _STRAYS * counts.sum()
        # Each distinct angle is listed up to three times, which is evidence enough of ties.
        listed = angles[order]
        repeats = counts.clamp(1, 3).long()
        every = grid_step(listed.repeat_interleave(repeats), response.turn)
        if common.sum() < 2 or counts[common].min() < 3:
            return every
        return grid_step(listed[common].repeat_interleave(repeats[common]), response.turn) or every

    def _names(self, cells: _Cells, chosen: Tensor) -> list[str]:
        """A name for each of the chosen cells, such as "site = 'a'"."""
        rows = self._design.table[cells.columns].iloc[_first_rows(cells.codes)[chosen].numpy()]
        names = []
        for row in rows.to_numpy(object).tolist():
            parts = [f"{name} = {value!r}" for name, value in zip(cells.columns, row, strict=True)]
            names.append(" and ".join(parts) or "the table")
        return names

    def _rows(self, mask: Tensor) -> str:
        """The table's own labels for these rows, as text for a message."""
        return few(self._design.table.index[mask.numpy()].tolist())


def _first_rows(codes: Tensor) -> Tensor:
    """The position of each code's first row."""
    first = codes.new_full((int(codes.max()) + 1,), len(codes))
    return first.scatter_reduce(0, codes, torch.arange(len(codes)), "amin")


def _listed(names: list[str]) -> str:
    """The first few names, as text for a message."""
    text = "; ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        text += f"; and {len(names) - _MOST_NAMED} more"
    return text
