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
_BIAS_IN_ERRORS, _LEAST_BIAS = 0.5, 0.01
# A grid is still found if this share of the rows, with the rarest values, lies off it.
_STRAYS = 0.05
# Two widths that agree to within this part are the same: 22.5° may be written as 23°.
_SAME_WIDTH = 0.06


class Caution(NamedTuple):
    """A sentence or two for the user, and whether the fit must then not count as converged."""

    text: str
    fatal: bool


class _Levels(NamedTuple):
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
        self._design, self._response = design, response
        if (response.y - response.y[0]).abs().max() < 1e-12:
            raise ValueError(
                f"All {len(response.y)} rows have the same direction, so there is no spread to fit."
            )
        columns = orthonormal(design.matrix, design.root)
        self._levels = list(self._find_levels(columns))
        full_leverage = response.shares * columns.square().sum(-1) > 1 - 1e-6
        self._lone = full_leverage & (response.weights <= 1)
        self._tied, self._tied_names = full_leverage & ~self._lone, []
        for levels in self._levels:
            tied = (levels.is_free & self._is_tied(levels.codes))[levels.codes] & ~self._lone
            self._tied_names += self._names(levels, levels.codes[tied].unique())
            self._tied |= tied
        unbounded = self._lone | self._tied
        self.informative = ~unbounded | unbounded.all()

    def before_fit(self, method: str) -> list[Caution]:
        """Cautions on rows whose concentration only a prior can bound."""
        cautions, sector = [], self._response.sector
        if self._response.weights.mean() < 1 - 1e-6:
            text = (
                f"The weights sum to {self._response.weights.sum():.4g} over {len(self._lone)} rows. They "
                "are frequencies, so that counts as the number of observations. If it is not, rescale them."
            )
            cautions.append(Caution(text, False))
        if self._lone.any():
            rows = self._rows(self._lone)
            fault = f"Rows {rows} each have a coefficient to themselves, as the only row of a level does"
            if method == "mle":
                raise ValueError(
                    f"{fault}, so the likelihood has no maximum. Drop them, or merge their levels."
                )
            remedy = "The concentration there comes from the prior: merge those levels, or make them a group."
            cautions.append(Caution(f"{fault}. {remedy}", False))
        if self._tied.any():
            where = _listed(self._tied_names) or f"rows {self._rows(self._tied)}"
            if sector is None:
                rounded = "If they were rounded, give pn.Regression the step as `resolution`"
                remedy = rounded if self._response.n == 2 else "Merge those levels, or make them a group"
                text = (
                    f"The directions are all tied in {where}, so the concentration there has no bound and "
                    f"the intervals mean nothing. {remedy}."
                )
            else:
                source = (
                    "has no best value: use method='svi'" if method == "mle" else "is capped by the prior"
                )
                text = (
                    f"The angles fill at most two adjacent sectors in {where}, so they give only a lower "
                    f"bound on the concentration there, which {source}."
                )
            cautions.append(Caution(text, sector is None or method == "mle"))
        return cautions

    def after_fit(self, loc: Tensor) -> list[Caution]:
        """A caution if the angles lie on a grid that the fit took no account of, given each row's loc.

        Rounding to a step h adds h²/12 to the variance of an angle (Sheppard), which is about 1/‖loc‖². So it
        shortens loc by the part h²‖loc‖²/24, where N rows know its length to the part 1/sqrt(2N).
        """
        response, given = self._response, self._response.resolution or 0.0
        step = self._grid_step() if response.n == 2 else None
        if step is None or abs(step - given) < _SAME_WIDTH * given:
            return []
        grid = f"The angles in {response.title} lie on a grid of {step:.4g}"
        if step < given:
            return [Caution(f"{grid}, which is finer than resolution={given:g}. Check that value.", False)]
        bias = (step**2 - given**2) * (math.tau / response.turn) ** 2 / 24 * loc.square().sum(-1)
        for levels in self._levels:
            counts, sums = (levels.codes.bincount(response.weights * ~self._lone * v) for v in (1, bias))
            limits = (_BIAS_IN_ERRORS * (2 * counts).rsqrt()).clamp(min=_LEAST_BIAS)
            is_tied = levels.codes.bincount((~self._tied).double()) == 0
            if (coarse := (sums > limits * counts) & ~is_tied).any():
                where = _listed(self._names(levels, coarse.nonzero()[:, 0]))
                text = (
                    f"{grid}, which is coarse for their spread in {where}, so the concentration is biased. "
                    f"Pass resolution={step:.4g} to pn.Regression."
                )
                return [Caution(text, True)]
        return []

    def _find_levels(self, orthonormal_columns: Tensor) -> Iterator[_Levels]:
        """The table as one cell, then each term's cells. A term with more cells than columns is skipped."""
        design, shares = self._design, self._response.shares
        mixing = torch.rand(len(design.root), dtype=shares.dtype, generator=torch.Generator().manual_seed(0))
        for term in dict.fromkeys([(), *design.formula.terms]):
            within = torch.tensor([set(owner) <= set(term) for owner in design.fixed.owners])
            # Rows that agree in these columns agree in a random mix of them, and no others do.
            cells, codes = (design.matrix[:, within] * mixing[within]).sum(1).unique(return_inverse=True)
            if len(cells) <= len(mixing):
                # A cell is free if its indicator lies in the span of the columns.
                sums = shares.new_zeros(len(cells), len(mixing))
                sums.index_add_(0, codes, shares[:, None] * orthonormal_columns)
                is_free = sums.square().sum(-1) > (1 - 1e-6) * codes.bincount(shares)
                yield _Levels(columns_in(*term), codes, is_free)

    def _is_tied(self, codes: Tensor) -> Tensor:
        """For each cell, whether one direction agrees with all its rows, or lies in all their sectors."""
        y, sector = self._response.y, self._response.sector
        first = y[_first_rows(codes)[codes]]
        if sector is None:
            offsets, widest = (y - first).norm(dim=-1), 1e-9
        else:
            offsets = (torch.view_as_complex(y) * torch.view_as_complex(first).conj()).angle()
            widest = (1 + _SAME_WIDTH) * sector
        zeros = offsets.new_zeros(int(codes.max()) + 1)
        low, high = (zeros.scatter_reduce(0, codes, offsets, end) for end in ("amin", "amax"))
        return high - low <= widest

    def _grid_step(self) -> float | None:
        """The step that the angles were rounded to, if any. A few rare values may lie off the grid."""
        response = self._response
        angles, codes = response.angle(response.y).round(decimals=9).unique(return_inverse=True)
        counts, order = codes.bincount(response.weights).sort(stable=True)
        common = counts.cumsum(0) > _STRAYS * counts.sum()
        # Each distinct angle is listed up to three times, which is evidence enough of ties.
        listed, repeats = angles[order], counts.clamp(1, 3).long()
        every = grid_step(listed.repeat_interleave(repeats), response.turn)
        if common.sum() < 2 or counts[common].min() < 3:
            return every
        return grid_step(listed[common].repeat_interleave(repeats[common]), response.turn) or every

    def _names(self, levels: _Levels, cells: Tensor) -> list[str]:
        """A name for each of these cells, such as "site = 'a'"."""
        rows = self._design.table[levels.columns].iloc[_first_rows(levels.codes)[cells].numpy()]
        pairs = (zip(levels.columns, row, strict=True) for row in rows.to_numpy(object).tolist())
        return [" and ".join(f"{name} = {value!r}" for name, value in row) or "the table" for row in pairs]

    def _rows(self, mask: Tensor) -> str:
        return few(self._design.table.index[mask.numpy()].tolist())


def _first_rows(codes: Tensor) -> Tensor:
    """The position of each code's first row."""
    first = codes.new_full((int(codes.max()) + 1,), len(codes))
    return first.scatter_reduce(0, codes, torch.arange(len(codes)), "amin")


def _listed(names: list[str]) -> str:
    return "; ".join(names[:5]) + f"; and {len(names) - 5} more" * (len(names) > 5)
