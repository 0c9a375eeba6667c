"""The recording that a population model takes its conditions and scales from."""

from typing import NamedTuple

from ...data import Labels, Rows
from .basis import Spectrum, build_basis
from .recording import Recording
from .stimuli import Tuning

# Responses whose mean square differs by this factor are in other units, and so are not a minibatch.
_OTHER_UNITS = 1000.0


class Setting(NamedTuple):
    """A recording, with the form of the prior on its tuning. ``pinned`` says that the user chose it."""

    recording: Recording
    spectrum: Spectrum | None
    pinned: bool = False

    @classmethod
    def of(cls, rows: Rows, labels: Labels, tuning: Tuning | None, normalize: bool) -> "Setting":
        """The setting of trials that are in their family's support."""
        basis, spectrum = (None, None) if tuning is None else build_basis(tuning, labels)
        codes = labels.codes.to(rows.values.device)
        return cls(
            Recording(
                rows.values, codes, labels.levels, rows.columns, rows.dtype, labels.columns, normalize, basis
            ),
            spectrum,
        )

    def admits(self, rows: Rows, labels: Labels, has_units: bool) -> bool:
        """Whether to treat these trials as a minibatch of the recording, and not as another recording."""
        known = self.recording
        if self.pinned:
            return True
        if rows.values.shape[1] != known.responses.shape[1]:
            return False
        if rows.columns and known.neurons and set(rows.columns) != set(known.neurons):
            return False
        if labels.columns and known.columns and set(labels.columns) != set(known.columns):
            return False
        reordered = labels.columns and known.columns and labels.columns != known.columns
        if not reordered and (new := set(labels.levels) - set(known.conditions)):
            unrelated = known.basis is None and len(new) == len(labels.levels) > 1
            return len(rows.values) <= len(known.responses) and not unrelated
        ratio = float(rows.values.square().mean() / known.responses.square().mean()) if has_units else 1.0
        return ratio == 0 or 1 / _OTHER_UNITS < ratio < _OTHER_UNITS
