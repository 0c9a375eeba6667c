"""Numeric functions that learn from the fitted rows: statistics, scalings, polynomials and splines.

Each learner takes the ``frequencies`` of the rows, and learns what it would from rows repeated so often. It
returns a transform: a named tuple of plain numbers, which is called with the same arguments at any rows.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.interpolate import BSpline, CubicSpline, PPoly
from scipy.sparse.linalg import eigsh
from torch import Tensor

from ..data import Data, warn_caller
from .table import RowError, as_numbers, has_rows, require_size

Frequencies: TypeAlias = np.ndarray | None

# A spline is stored as pieces x columns x (degree + 1) numbers, so these limits keep it under 200 MB.
_MAX_DF = 1000
_MAX_DEGREE = 20
_MAX_SITES = 5000
# A thin plate spline's sites are its knots: the distinct values of x, or a random sample of them.
# Up to this many, finding all the eigenvectors of its kernel is as quick as finding a few.
_FEW_SITES = 200
# How many rows of a thin plate spline's kernel are held at once.
_KERNEL_ROWS = 10_000


class Statistic(NamedTuple):
    """A number, or a vector of them, that stays as it was in the fit."""

    value: np.ndarray

    def __call__(self, *_: Data, **__: Data) -> Data:
        return self.value.tolist()


class Scaling(NamedTuple):
    """Subtracts ``center``, and then divides by ``scale``."""

    center: np.ndarray
    scale: np.ndarray

    def __call__(self, x: Data, *_: Data, **__: Data) -> np.ndarray:
        return (as_numbers(x) - self.center) / self.scale


class Polynomial(NamedTuple):
    """Products of one polynomial in each variable, whose degrees are a row of ``exponents``.

    Orthonormal polynomials follow b[k+1] p[k+1] = (x − a[k]) p[k] − b[k] p[k−1] from p[0] = 1/b[0], with a
    column of ``a`` and ``b`` for each variable. Without those, they are plain powers.
    """

    exponents: np.ndarray
    a: np.ndarray | None = None
    b: np.ndarray | None = None

    def __call__(self, *arguments: Data, **_: Data) -> np.ndarray:
        x = np.column_stack([as_numbers(part) for part in arguments if has_rows(part)])
        if self.a is None or self.b is None:
            values = [x**k for k in range(1, self.exponents.max() + 1)]
        else:
            values = [np.zeros_like(x), np.ones_like(x) / self.b[0]]  # p[−1] and p[0]
            for k, a in enumerate(self.a):
                values.append(((x - a) * values[-1] - self.b[k] * values[-2]) / self.b[k + 1])
            del values[:2]
        columns = []
        for degrees in self.exponents:
            factors = [values[degree - 1][:, j] for j, degree in enumerate(degrees) if degree]
            columns.append(math.prod(factors))
        return np.column_stack(columns)


class Spline(NamedTuple):
    """Columns that are piecewise polynomials, in the form of SciPy's ``PPoly``.

    ``beyond`` is how they go on past the breaks: "periodic", "linear", or "polynomial" with a warning.
    """

    coefficients: np.ndarray
    breaks: np.ndarray
    beyond: str

    def __call__(self, x: Data, *_: Data, **__: Data) -> np.ndarray:
        x = as_numbers(x)
        if self.beyond == "periodic":
            return PPoly(self.coefficients, self.breaks, extrapolate="periodic")(x)
        pieces = PPoly(self.coefficients, self.breaks, extrapolate=True)
        low = self.breaks[0]
        high = self.breaks[-1]
        outside = (x < low) | (x > high)
        if self.beyond == "linear" and outside.any():
            inside = x.clip(low, high)
            return pieces(inside) + (x - inside)[:, None] * pieces(inside, 1)
        if self.beyond == "polynomial" and outside.any():
            warn_caller(
                f"bs() was fitted from {low:g} to {high:g}. {outside.sum()} of {len(x)} rows lie outside "
                "that, where it goes on as a polynomial. Do not rely on those; ns() goes on as a line."
            )
        return pieces(x)


def as_frequencies(weights: Tensor | None) -> Frequencies:
    """Positive weights, scaled up if need be so that a quantile counts each row at least once."""
    if weights is None:
        return None
    return (weights / weights.min().clamp(max=1)).numpy()


def whole_number(value: Data, name: str, least: int, most: float = math.inf) -> int:
    """An argument that must be a whole number from ``least`` to ``most``, as an int."""
    if isinstance(value, int | float) and value % 1 == 0 and least <= value <= most:
        return int(value)
    span = f"of at least {least}"
    if most < math.inf:
        span = f"from {least} to {most:,}"
    if has_rows(value):
        value = "a column"
    raise ValueError(f"{name} must be a whole number {span}, not {value}.")


def vector(value: Data, name: str) -> np.ndarray:
    """A number, or a vector such as ``c(1, 2)``, as an array of one dimension."""
    if has_rows(value) or np.isnan(as_numbers(value)).any():
        raise ValueError(f"{name} must be numbers, as in c(1, 2) or quantile(x, 0.5).")
    return np.atleast_1d(as_numbers(value))


def finite_column(x: Data) -> np.ndarray:
    """An argument that must be one column of finite numbers, as an array."""
    if not has_rows(x) or as_numbers(x).ndim > 1:
        raise ValueError("its first argument must be one column.")
    x = as_numbers(x)
    RowError.check(~np.isfinite(x), "its argument is not finite. Drop those rows, or change the term.")
    return x


def order_statistics(x: np.ndarray, ranks: np.ndarray, frequencies: Frequencies) -> np.ndarray:
    """The indices of the entries that have these ranks, from 1, once each is repeated by its frequency."""
    order = x.argsort(kind="stable")
    if frequencies is None:
        ends = np.arange(1, len(x) + 1)
    else:
        ends = frequencies[order].cumsum()
    return order[ends.searchsorted(ranks).clip(max=len(x) - 1)]


def quantile(x: np.ndarray, probs: Data, frequencies: Frequencies) -> np.ndarray:
    """R's default quantiles: type 7 of Hyndman and Fan (1996)."""
    if np.any((probs < 0) | (probs > 1)):
        raise ValueError("probs must lie from 0 to 1.")
    rank = 1 + (total(x, frequencies) - 1) * probs
    low = x[order_statistics(x, np.floor(rank), frequencies)]
    high = x[order_statistics(x, np.ceil(rank), frequencies)]
    return np.where(low == high, low, (1 - rank % 1) * low + rank % 1 * high)


def total(x: np.ndarray, frequencies: Frequencies) -> float:
    """The number of rows, each counted by its frequency."""
    if frequencies is None:
        return len(x)
    return frequencies.sum()


def _variance(x: np.ndarray, frequencies: Frequencies, center: Data = None, ddof: int = 1) -> np.ndarray:
    """The mean square of each column about ``center``, or about its mean, with N − ``ddof`` as divisor."""
    if center is None:
        center = np.average(x, 0, frequencies)
    return np.average((x - center) ** 2, 0, frequencies) / (1 - ddof / total(x, frequencies))


def _quantiles(x: np.ndarray, frequencies: Frequencies, probs: Data = (0, 0.25, 0.5, 0.75, 1)) -> np.ndarray:
    """R's ``quantile``, whose default is the quartiles and the two ends."""
    return quantile(x, vector(probs, "probs"), frequencies).squeeze()


# Each is a function of the values x and their frequencies f.
STATISTICS: dict[str, Callable] = {
    "mean": lambda x, f: np.average(x, 0, f),
    "median": lambda x, f: quantile(x, 0.5, f),
    "quantile": _quantiles,
    "sd": lambda x, f: np.sqrt(_variance(x, f)),
    "var": lambda x, f: _variance(x, f),
    "sum": lambda x, f: np.average(x, 0, f) * total(x, f),
    "min": lambda x, f: x.min(),
    "max": lambda x, f: x.max(),
    "range": lambda x, f: [x.min(), x.max()],
}


def statistic(
    name: str, x: Data, *options: Data, na_rm: bool = False, frequencies: Frequencies, **keywords: Data
) -> Statistic:
    """One of ``STATISTICS``. No row with a missing value is left by now, so ``na.rm`` changes nothing."""
    if options and name != "quantile":
        raise ValueError("it takes one argument. To compare values row by row, write pmin() or pmax().")
    values = np.atleast_1d(as_numbers(x))
    is_nan = np.isnan(values)
    if not has_rows(x):
        is_nan = is_nan.any()
        frequencies = None
    RowError.check(is_nan, "its argument is not a number.")
    if frequencies is not None:
        frequencies = frequencies.repeat(values[0].size)  # Each entry of a matrix counts as its row does.
    return Statistic(np.asarray(STATISTICS[name](values.ravel(), frequencies, *options, **keywords)))


def scaling(
    x: Data, center: Data = True, scale: Data = True, *, frequencies: Frequencies, ddof: int = 1
) -> Scaling:
    """R's ``scale``: subtract the mean or a number, then divide by the root mean square or a number."""
    x = np.atleast_1d(as_numbers(x))
    RowError.check(~np.isfinite(x), "its argument is not finite. Drop those rows, or change the term.")
    if center is True:
        center = np.average(x, 0, frequencies)
    else:
        center = vector(center, "center")
    if scale is True:
        scale = np.sqrt(_variance(x, frequencies, center, ddof))
    elif scale is False:
        scale = np.ones(1)
    else:
        scale = vector(scale, "scale")
    return Scaling(np.asarray(center), np.asarray(scale))


def polynomial(*arguments: Data, degree: Data = 1, raw: Data = False, frequencies: Frequencies) -> Polynomial:
    """R's ``poly``, in one variable or several. The recurrence comes from Stieltjes' procedure."""
    options = [part for part in arguments if not has_rows(part)]
    if len(options) > 2 or not (arguments and has_rows(arguments[0])):
        raise ValueError("it takes columns, and then the degree.")
    if len(options) >= 1:
        degree = options[0]
    if len(options) == 2:
        raw = options[1]
    x = np.column_stack([as_numbers(part) for part in arguments if has_rows(part)])
    RowError.check(~np.isfinite(x), "its argument is not finite. Drop those rows, or change the term.")
    degree = whole_number(degree, "the degree", 1, _MAX_DF)
    count = x.shape[1]
    require_size(len(x), math.comb(count + degree, degree) - 1)
    # A product of degree at most d is a choice of d variables, where one more variable stands for 1.
    choices = itertools.combinations_with_replacement(range(count + 1), degree)
    exponents = np.array([np.bincount(choice, minlength=count + 1)[:count] for choice in choices][:-1])
    exponents = exponents[np.lexsort(exponents.T)]
    if raw:
        return Polynomial(exponents)
    distinct = min(len(np.unique(column)) for column in x.T)
    if degree >= distinct:
        raise ValueError(f"the degree must be less than the number of distinct values, {distinct}.")
    if frequencies is None:
        weights = np.ones(len(x))
    else:
        weights = frequencies
    a = []
    b = [np.full(count, math.sqrt(weights.sum()))]
    previous = np.zeros_like(x)
    current = np.ones_like(x) / b[0]
    for _ in range(degree):
        a.append(weights @ (x * current**2))
        following = (x - a[-1]) * current - b[-1] * previous
        b.append(np.sqrt(weights @ following**2))
        previous = current
        current = following / b[-1]
    return Polynomial(exponents, np.array(a), np.array(b))


def b_spline(
    x: Data,
    df: Data = None,
    knots: Data = None,
    degree: Data = 3,
    intercept: Data = None,
    boundary_knots: Data = None,
    *,
    natural: bool = False,
    lower_bound: Data = None,
    upper_bound: Data = None,
    center: Data = None,
    frequencies: Frequencies,
) -> Spline:
    """R's ``bs``, or if ``natural`` its ``ns``: B-splines, without the first unless ``intercept`` is true.

    ``center=True`` leaves out the constant by centring the columns instead, and ``center=False`` keeps it.
    """
    x = finite_column(x)
    degree = whole_number(degree, "degree", 0, _MAX_DEGREE)
    low, high = _boundary(x, boundary_knots, lower_bound, upper_bound)
    if intercept is None:
        intercept = center is not None and not center
    if knots is None:
        # With no inner knot there are this many columns, and each knot adds one.
        least = degree + bool(intercept)
        if natural:
            least = 1 + bool(intercept)
        if df is None:
            df = least
        count = whole_number(df, "df", max(least, 1), _MAX_DF) - least
        knots = _quantile_knots(x, count, low, high, frequencies).tolist()
    knots = np.concatenate([[low] * (degree + 1), _inner_knots(knots, low, high), [high] * (degree + 1)])
    require_size(len(x), len(knots) - degree - 2 - 2 * natural)
    columns = np.eye(len(knots) - degree - 1)
    if not (intercept or center):
        columns = columns[:, 1:]
    beyond = "polynomial"
    if natural:
        second_derivatives = BSpline(knots, columns, degree)([low, high], 2)
        columns = columns @ _null_space(second_derivatives)
        beyond = "linear"
    breaks = np.unique(knots)
    basis = BSpline(knots, columns, degree)
    taylor = np.stack([basis(breaks[:-1], k) / math.factorial(k) for k in range(degree, -1, -1)])
    spline = Spline(taylor, breaks, beyond)
    if center and not intercept:
        return _centred(spline, x, frequencies)
    return spline


def natural_spline(x: Data, df: Data = None, knots: Data = None, *options: Data, **keywords: Data) -> Spline:
    """R's ``ns``: the cubic B-splines whose second derivative is 0 at both ends."""
    return b_spline(x, df, knots, 3, *options, natural=True, **keywords)


def cubic_regression_spline(
    x: Data,
    df: Data = 10,
    knots: Data = None,
    lower_bound: Data = None,
    upper_bound: Data = None,
    center: Data = True,
    *,
    intercept: Data = None,
    boundary_knots: Data = None,
    frequencies: Frequencies,
) -> Spline:
    """``cr``: the natural cubic splines that are 1 at one knot and 0 at the others (Wood 2017, 5.3.1)."""
    x = finite_column(x)
    if intercept is not None:
        center = not intercept
    low, high = _boundary(x, boundary_knots, lower_bound, upper_bound)
    breaks = _distinct_knots(x, df, 2 - bool(center), knots, low, high)
    spline = Spline(CubicSpline(breaks, np.eye(len(breaks)), bc_type="natural").c, breaks, "linear")
    if center:
        return _centred(spline, x, frequencies)
    return spline


def cyclic_spline(
    x: Data,
    period: Data,
    df: Data = 10,
    knots: Data = None,
    lower_bound: Data = None,
    center: Data = True,
    *,
    intercept: Data = None,
    frequencies: Frequencies,
) -> Spline:
    """``cc``: as ``cr``, with the two ends joined smoothly (Wood 2017, 5.3.2)."""
    x = finite_column(x)
    if intercept is not None:
        center = not intercept
    if not (isinstance(period, int | float) and 0 < period < math.inf):
        raise ValueError("period must be a positive number.")
    if lower_bound is None:
        low = x.min()
    else:
        low = vector(lower_bound, "lower_bound").item()
    breaks = _distinct_knots(low + (x - low) % period, df, 1 - bool(center), knots, low, low + period)
    values = np.eye(len(breaks) - 1)[[*range(len(breaks) - 1), 0]]
    spline = Spline(CubicSpline(breaks, values, bc_type="periodic").c, breaks, "periodic")
    if center:
        return _centred(spline, x, frequencies)
    return spline


def thin_plate_spline(
    x: Data,
    df: Data = 10,
    center: Data = True,
    max_knots: Data = 2000,
    seed: Data = 1,
    *,
    intercept: Data = None,
    frequencies: Frequencies,
) -> Spline:
    """``tp``: a thin plate regression spline (Wood 2003), from the eigenvectors of the kernel |u − v|³/12.

    A fit saved in format 1 holds no basis, and loading it calls this again. So the signs and the scales of
    the columns must stay as they are, or its coefficients would no longer match them.
    """
    x = finite_column(x)
    if intercept is not None:
        center = not intercept
    rank = whole_number(df, "df", 3 - bool(center), _MAX_DF) + bool(center)
    require_size(len(x), rank - 1)
    mean = np.average(x, 0, frequencies)
    sd = np.sqrt(_variance(x, frequencies, ddof=0))
    u = (x - mean) / sd
    sites = np.unique(u)
    most = whole_number(max_knots, "max_knots", 3, _MAX_SITES)
    if len(sites) > most:
        random = np.random.RandomState(whole_number(seed, "seed", 0))
        sites = np.sort(random.choice(sites, most, replace=False))
    if len(sites) < rank:
        raise ValueError(f"df={df} needs {rank} distinct values, and there are {len(sites)}.")
    gaps = sites[:, None] - sites
    kernel = np.abs(gaps) ** 3 / 12
    if len(sites) <= _FEW_SITES or rank >= len(sites) // 2:
        values, vectors = np.linalg.eigh(kernel)
    else:
        values, vectors = eigsh(kernel, rank, v0=np.ones(len(sites)))
    vectors = vectors[:, np.abs(values).argsort()[::-1][:rank]]
    # Weights that are orthogonal to 1 and u make a curve that goes on as a line.
    weights = vectors @ _null_space((vectors.T @ np.column_stack([np.ones(len(sites)), sites])).T)
    parts = np.split(u, range(_KERNEL_ROWS, len(u), _KERNEL_ROWS))
    radial = np.concatenate([np.abs(part[:, None] - sites) ** 3 / 12 @ weights for part in parts])
    sizes = np.sqrt(np.average(radial**2, 0, frequencies))
    # Between two sites each column is a cubic. These are its Taylor coefficients, the highest first.
    derivatives = [np.where(gaps < 0, -1, 1) / 12, np.abs(gaps) / 4, gaps * np.abs(gaps) / 4, kernel]
    line = np.zeros((4, len(sites), 2))
    line[3, :, 0] = 1
    line[3, :, 1] = sites
    line[2, :, 1] = 1
    taylor = np.concatenate([np.stack([d @ weights / sizes for d in derivatives]), line], 2)
    if center:
        fitted = np.column_stack([radial / sizes, np.ones(len(u)), u])
        taylor = taylor @ _null_space(np.average(fitted, 0, frequencies)[None])
    return Spline(taylor[:, :-1] / sd ** np.arange(3, -1, -1)[:, None, None], mean + sd * sites, "linear")


def _boundary(x: np.ndarray, both: Data, low: Data, high: Data) -> tuple[float, float]:
    """A spline's two outer knots: ``both`` if given, or else ``low`` and ``high``, or else x's range."""
    if low is None:
        low = x.min()
    if high is None:
        high = x.max()
    if both is None:
        both = [low, high]
    ends = np.sort(vector(both, "Boundary.knots"))
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise ValueError("it needs a covariate that varies, or two different finite Boundary.knots.")
    return ends[0], ends[1]


def _inner_knots(knots: Data, low: float, high: float) -> np.ndarray:
    """The knots in order, which must lie between the two outer ones."""
    knots = np.sort(vector(knots, "knots"))
    if len(knots) > _MAX_DF or np.any((knots <= low) | (knots >= high)):
        raise ValueError(
            f"the knots must lie strictly between {low:g} and {high:g}, and be at most {_MAX_DF:,}."
        )
    return knots


def _quantile_knots(
    x: np.ndarray, count: int, low: float, high: float, frequencies: Frequencies
) -> np.ndarray:
    """Evenly spaced quantiles. As in R, one on the boundary moves an eighth of the way to the next knot."""
    inside = (low <= x) & (x <= high)
    if not inside.any():
        raise ValueError("no row lies between the Boundary.knots.")
    probs = np.linspace(0, 1, count + 2)[1:-1]
    if frequencies is not None:
        frequencies = frequencies[inside]
    knots = quantile(x[inside], probs, frequencies)
    for end in low, high:
        is_tied = knots == end
        if not is_tied.any():
            continue
        if is_tied.all():
            raise ValueError(f"so many rows are at {end:g} that all its knots are too. Give knots=c(...).")
        others = knots[~is_tied]
        nearest = others[np.abs(others - end).argmin()]
        knots[is_tied] += (nearest - end) / 8
    return knots


def _distinct_knots(x: np.ndarray, df: Data, spare: int, knots: Data, low: float, high: float) -> np.ndarray:
    """The boundary and the knots within it, by default ``df − spare`` quantiles of the distinct values.

    ``spare`` is the number of columns that the basis has with no inner knot.
    """
    if knots is None:
        values = np.unique(x[(low <= x) & (x <= high)])
        count = whole_number(df, "df", max(spare, 1), min(_MAX_DF, len(values))) - spare
        knots = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1]).tolist()
    breaks = np.concatenate([[low], _inner_knots(knots, low, high), [high]])
    if not np.diff(breaks).all():
        raise ValueError("its knots must all differ.")
    require_size(len(x), len(breaks) - 2)
    return breaks


def _null_space(constraints: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the vectors that are orthogonal to these rows, by Householder's QR as in R."""
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


def _centred(spline: Spline, x: np.ndarray, frequencies: Frequencies) -> Spline:
    """The combinations of its columns that have mean 0 over the rows, which are one fewer."""
    means = np.average(spline(x), 0, frequencies)
    return spline._replace(coefficients=spline.coefficients @ _null_space(means[None]))
