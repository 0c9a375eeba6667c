"""Two measures of how closely rows cluster, each a function of their dispersion.

The dispersion is the mean of 1 − cos θ about a direction, or of sin² θ about an axis.
"""

import math

from scipy import optimize, special

# The concentrations that are searched. Beyond these, float64 cannot tell a dispersion from its limit.
_LEAST = 1e-8
_MOST = 1e6


def resultant_length(dispersion: float, n: int, axial: bool) -> float:
    """‖E[y]‖, from 0 for uniform rows to 1 for identical ones.

    For axes it is the order parameter, which has the same range. On the circle that is ‖E[y]‖ of the doubled
    angles.
    """
    if axial:
        dispersion = dispersion * n / (n - 1)
    return max(1 - dispersion, 0.0)


def concentration(dispersion: float, n: int, axial: bool) -> float:
    """‖μ‖ of the projected normal with Σ = I that has this dispersion."""
    if dispersion >= _dispersion_at(_LEAST, n, axial):
        return 0.0
    tightest = _dispersion_at(_MOST, n, axial)
    if dispersion <= 0:
        return math.inf
    if dispersion <= tightest:  # Here the dispersion falls as 1 / ‖μ‖².
        return _MOST * math.sqrt(tightest / dispersion)

    def excess(log_length: float) -> float:
        """How much more dispersed the distribution is than the rows."""
        return _dispersion_at(math.exp(log_length), n, axial) - dispersion

    return math.exp(optimize.brentq(excess, math.log(_LEAST), math.log(_MOST)))


def _dispersion_at(length: float, n: int, axial: bool) -> float:
    """The dispersion where Σ = I and ‖μ‖ = ``length``, by the formulas of ``isotropic_moments``."""
    argument = -(length**2) / 2
    mean_square_sine = (n - 1) / n * special.hyp1f1(1, n / 2 + 1, argument)
    if axial:
        return mean_square_sine
    if mean_square_sine < 1e-6:  # 1 − cos θ is then half of sin² θ, and the subtraction would lose it.
        return mean_square_sine / 2
    gammas = math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2 + 1))
    return 1 - length * gammas / math.sqrt(2) * special.hyp1f1(0.5, n / 2 + 1, argument)
