"""Counts so far above all the others of their neuron that they are taken for artefacts."""

from collections.abc import Hashable

import torch
from torch import Tensor

from ...data import column_name, warn_caller

# The upper tail of a neuron's counts is measured on this many.
_TAIL = 20
# Under an exponential tail, the gap above those counts is wider than this times their mean excess in about
# 1 neuron of 60,000.
_WIDE_GAP = 15
# A burst can do that in a neuron that is nearly silent. So an outlier must also be this many times the next
# count, and so many spikes more.
_LEAST_RATIO = 3
_LEAST_EXCESS = 20
# The outliers that a warning lists.
_MOST_LISTED = 5


def mask_outliers(
    values: Tensor, codes: Tensor, neurons: list[Hashable] | None = None, exposure: Tensor | None = None
) -> Tensor:
    """The counts with NaN in place of any that looks like an artefact, and a warning that names it.

    A neuron's few highest counts are outliers if a gap parts them from the rest that is far too wide for an
    exponential tail. Those that recur in most trials of a condition are its response, and stay.
    """
    scaled = values
    if exposure is not None:  # A long trial's count is scaled down, but a short one's is never scaled up.
        scaled = values / (exposure / exposure.median()).clamp(min=1).to(values).unsqueeze(-1)
    outliers = _above_a_gap(scaled)
    outliers &= ~_recur(outliers, codes.to(values.device))
    if not outliers.any():
        return values

    found = outliers.nonzero().tolist()
    listed = []
    for i, j in found[:_MOST_LISTED]:
        listed.append(f"{values[i, j]:.0f} in row {i} for neuron {column_name(neurons, j)}")
    if len(found) > _MOST_LISTED:
        listed.append(f"and {len(found) - _MOST_LISTED} more")
    warn_caller(
        f"responses holds {', '.join(listed)}: far above every other count of that neuron. Such a count "
        "is taken for an artefact, and fitted as if unrecorded. If it is real, pass keep_outliers=True."
    )
    return values.masked_fill(outliers, torch.nan)


def _above_a_gap(counts: Tensor) -> Tensor:
    """A mask of the counts that lie above a wide gap among the highest of their neuron."""
    # Artefacts are rare: at most 2% of a neuron's trials, or three of them, and never over a tenth.
    recorded = (~counts.isnan()).sum(0)
    most = (recorded // 50).clamp(min=3).minimum(recorded // 10)
    candidates = int(most.max())
    if not candidates:
        return torch.zeros_like(counts, dtype=torch.bool)

    tail = min(_TAIL, len(counts) // 2)
    descending = counts.nan_to_num().topk(candidates + tail, dim=0).values
    upper = descending[:candidates]
    tail_below = descending[1:].unfold(0, tail, 1)  # candidates x neurons x tail
    following = tail_below[..., 0]
    mean_excess = tail_below.mean(-1) - tail_below[..., -1]
    apart = upper - following > _WIDE_GAP * mean_excess
    apart &= upper > _LEAST_RATIO * following + _LEAST_EXCESS
    apart &= torch.arange(candidates, device=counts.device).unsqueeze(-1) < most
    return counts >= upper.masked_fill(~apart, torch.inf).amin(0)


def _recur(marked: Tensor, codes: Tensor) -> Tensor:
    """For each trial and neuron, whether most trials of that condition are marked, and at least two."""
    trials = codes.bincount()
    repeats = trials.new_zeros(len(trials), marked.shape[1]).index_add_(0, codes, marked.long())
    recur = (repeats >= 2) & (2 * repeats > trials.unsqueeze(-1))
    return recur[codes]
