"""The driver: rounds of descent, each in a fresh measure of the curvature, until a rule says stop."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .curvature import Residuals
from .lbfgs import Minimum, Objective, minimise
from .residuals import least_squares
from .root import Root

# Levenberg-Marquardt converges in 10 to 30 steps in good coordinates. After this many it gets new ones.
_MARQUARDT_STEPS = 40
# A fresh curvature often frees a search that is stuck. If two have not, a third will not.
_STALLS = 3


class Round(NamedTuple):
    """What one round did, for the stopping rule to judge."""

    number: int  # From 0.
    end: Minimum  # Its own result, with its own count of iterations.
    gain: float  # How far the value fell since the round before, and infinite for the first.
    distance: float  # The largest change in an entry of x.


def minimise_in_rounds(
    objective: Objective,
    start: Tensor,
    *,
    curvature: Callable[[Tensor, int], Tensor | Root | None],
    steps: int | Callable[[int], int],
    settled: Callable[[Round], bool],
    tolerance: float,
    max_iterations: int,
    relative: float = 0.0,
    rival: float = math.inf,
    first_step: float = 1.0,
    recentre: Callable[[Tensor], Tensor] | None = None,
    squares: tuple[Residuals, int] | None = None,
) -> Minimum:
    """Minimise by rounds of L-BFGS. It never ends above its start.

    It has converged when ``settled`` says so. It gives up when it runs out of iterations, or when three
    rounds have been stuck, and then returns the last round's verdict.

    Args:
        objective: maps x to the value and its gradient.
        start: a flat tensor.
        curvature: given x and the round's number, returns the preconditioner for that round.
        steps: the most iterations in a round, or a function of its number that gives them.
        settled: the stopping rule, asked after each round.
        tolerance: with ``relative`` and ``rival``, what ends a round early, as in ``minimise``.
        max_iterations: the most iterations of all rounds together.
        first_step: the greatest length of a round's first trial step, as in ``minimise``.
        recentre: called with x between rounds. It may change the coordinates that the other functions
            take, and returns the same point in the new ones. The result is in the last coordinates.
        squares: if the value is ½‖r‖², the function r and how many points it takes at a time. A round then
            opens with Levenberg-Marquardt steps, which measure the curvature in place of ``curvature``.
    """
    x = start
    value = math.inf
    used = 0
    stalls = 0
    number = 0
    while True:
        before = x
        preconditioner: Tensor | Root | None = None
        end = None
        if squares is not None and used < max_iterations:
            residuals, batch = squares
            limit = min(_MARQUARDT_STEPS, max_iterations - used)
            end, preconditioner = least_squares(
                residuals, x, batch=batch, tolerance=tolerance, max_iterations=limit
            )
            x = end.x
            used += end.iterations
        elif used < max_iterations:
            preconditioner = curvature(x, number)

        # L-BFGS takes over from Levenberg-Marquardt only once that has slowed down.
        if end is None or not (end.converged or end.iterations == _MARQUARDT_STEPS):
            if callable(steps):
                limit = min(steps(number), max_iterations - used)
            else:
                limit = min(steps, max_iterations - used)
            end = minimise(
                objective,
                x,
                tolerance=tolerance,
                max_iterations=limit,
                relative=relative,
                rival=rival,
                preconditioner=preconditioner,
                first_step=first_step,
            )
            used += end.iterations
            if end.iterations == 0 or (not end.converged and end.iterations < limit):
                stalls += 1

        distance = 0.0
        if len(x):
            distance = float((end.x - before).abs().max())
        if math.isfinite(end.value) and settled(Round(number, end, value - end.value, distance)):
            if not end.converged:
                end = end._replace(converged=True, message="converged")
            return end._replace(iterations=used)
        if stalls == _STALLS or used >= max_iterations or not math.isfinite(end.value):
            return end._replace(iterations=used)

        x = end.x
        if recentre is not None:
            x = recentre(x)
        value = end.value
        number += 1
