"""Warnings for plain numbers so far from the fitted ones that they are probably in another unit."""

import numpy as np

from ...data import warn_caller

# The usual slips are factors of 60 (minutes), 100 (percentages) and 1000 (milliseconds). A window or a
# contrast that is really changed by this factor is an extrapolation, and worth a warning too.
_OTHER_UNIT = 10
# A value is far if it lies this many widths of the fitted range beyond that range. The second half of a
# session lies within one width of the first.
_FAR_WIDTHS = 2
# Fractions after a fit of percentages stay below this share of the largest fitted contrast.
_FRACTION_OF_PERCENTAGE = 0.01


def warn_of_far_values(values: np.ndarray, fitted: np.ndarray, name: str) -> None:
    """Warn of a covariate or a continuous stimulus that lies far outside the range of the ``fitted`` ones."""
    low = fitted.min()
    high = fitted.max()
    reach = _FAR_WIDTHS * (high - low)
    far = (values < low - reach) | (values > high + reach)
    if far.any():
        warn_caller(
            f"The value {values[far][0]:.6g} in {name} is far outside the fitted range, {low:.6g} to "
            f"{high:.6g}, so the result is an extrapolation. Keep to the unit and the clock of the fit."
        )


def warn_of_other_exposure_unit(exposure: np.ndarray, fitted: np.ndarray) -> None:
    """Warn of a duration that is many times longer or shorter than all the ``fitted`` ones."""
    far = (exposure < fitted.min() / _OTHER_UNIT) | (exposure > fitted.max() * _OTHER_UNIT)
    if far.any():
        trial = far.argmax()
        warn_caller(
            f"trial {trial} of exposure is {exposure[trial]:.6g}, far outside the fitted range, "
            f"{fitted.min():.6g} to {fitted.max():.6g}. Keep to one unit; or give the exposure a unit, in "
            "the fit and here, and it is converted."
        )


def warn_of_other_contrast_unit(contrasts: np.ndarray, knots: np.ndarray) -> None:
    """Warn of percentages after a fit of fractions, or the reverse. ``knots`` are fitted contrasts."""
    ratio = contrasts.max() / knots[-1]
    too_high = ratio > _OTHER_UNIT
    too_low = 0 < ratio <= _FRACTION_OF_PERCENTAGE and contrasts.max() < knots[knots > 0].min()
    if too_high or too_low:
        warn_caller(
            f"The highest contrast is {ratio:.3g} times the largest that was fitted. Keep to one unit: "
            "fractions or percentages."
        )
