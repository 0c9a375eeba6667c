"""A checked recording, and matching new trials and labels against it."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...data import read_labels, read_rows
from ...distributions import ProjectedNormalBase, constraints


@dataclass(frozen=True)
class Recording:
    """Trials x neurons in float64, with each trial's index into the sorted ``conditions``.

    ``neurons`` holds a DataFrame's column names, or None. ``dtype`` is the one that results are returned in.
    """

    responses: Tensor
    codes: Tensor
    conditions: list[Hashable]
    neurons: list[Hashable] | None
    dtype: torch.dtype

    def match_responses(self, responses: Any) -> tuple[Tensor, torch.dtype]:
        """New trials with their neurons in the fitted order, and the dtype to answer in."""
        rows = read_rows(responses, "responses", row="trial", column="neuron")
        values, n = rows.values.to(self.responses.device), self.responses.shape[1]
        if self.neurons is not None and rows.columns is not None:
            _require_distinct(rows.columns)
            position = {name: index for index, name in enumerate(rows.columns)}
            lacking = [name for name in self.neurons if name not in position]
            extra = sorted(position.keys() - set(self.neurons), key=position.__getitem__)
            if lacking or extra:
                raise ValueError(
                    f"responses lacks the fitted neurons {_few(lacking)} and has the unknown ones "
                    f"{_few(extra)}. Select the columns in posterior.neurons."
                )
            values = values[:, [position[name] for name in self.neurons]]
        if values.shape[1] != n:
            raise ValueError(
                f"responses has {values.shape[1]} neurons, but {n} were fitted. "
                "Pass trials x neurons, with the same neurons in the same order."
            )
        return values, rows.dtype

    def match_conditions(self, conditions: Any, count: int) -> Tensor:
        """The index of each new label among the fitted ones."""
        labels, codes = read_labels(conditions, count, "conditions")
        position = {label: index for index, label in enumerate(self.conditions)}
        for code, label in enumerate(labels):
            if label not in position:
                raise ValueError(
                    f"Trial {int((codes == code).nonzero()[0])} has the condition {label!r}, which was not "
                    f"fitted. Use one of {_few(self.conditions)}, or fit again with trials of it."
                )
        return torch.tensor([position[label] for label in labels])[codes].to(self.codes.device)


def read_recording(responses: Any, conditions: Any, family: type[ProjectedNormalBase], B: Any) -> Recording:
    """Check a recording for fitting. ``B`` is a known matrix, a structure or None."""
    rows = read_rows(responses, "responses", row="trial", column="neuron")
    values = rows.values
    labels, codes = read_labels(conditions, len(values), "conditions")
    if rows.columns is not None:
        _require_distinct(rows.columns)
    if isinstance(B, Tensor) and len(B) != values.shape[1]:
        raise ValueError(
            f"B is {len(B)} x {len(B)}, but responses has {values.shape[1]} neurons. Make them agree."
        )
    if not isinstance(B, str):
        require_support(values, family, None if B is None else B.to(values))
    if (values == values[0]).all():
        raise ValueError(
            f"The {len(values)} trials of responses are all the same. A fit needs trials that vary."
        )
    neurons = None if rows.columns is None else list(rows.columns)
    return Recording(values, codes.to(values.device), list(labels), neurons, rows.dtype)


def require_support(values: Tensor, family: type[ProjectedNormalBase], B: Tensor | None) -> None:
    """Raise, naming the trial, unless every one is in the family's support."""
    support = constraints.open_ellipsoid(B) if family.has_c else constraints.ellipsoid(B)
    try:
        support.require(values, "responses", "trial")
    except ValueError as error:
        raise ValueError(
            f"{error} pn.normalize returns a tensor, so put it back in a DataFrame to keep "
            "the neurons' names. For raw rates, use pn.ProjectedNormalBc with a fitted B."
        ) from None


def _require_distinct(names: Any) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"responses has several neurons named {_few(repeated)}. Give each its own name.")


def _few(items: list) -> str:
    return repr(items) if len(items) <= 10 else f"{repr(items[:10])[:-1]}, and {len(items) - 10} more]"
