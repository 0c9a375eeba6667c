"""Reading a Pyro model: its sites, what they depend on, and its density as a function of one flat vector."""

from . import sites
from .collect import collect
from .density import RADIAL_SD, is_unconstrained
from .energy import Energy, vectorised
from .graph import parameters_of, reached_through
from .isolation import Kept, borrowed_store, rehearsal, unblocked
from .minibatches import Minibatch
from .priors import draw_coordinates, typical_value
from .program import Program
from .run import Coordinates, Placed, Run, place_site
from .sites import Site

__all__ = [
    "RADIAL_SD",
    "Coordinates",
    "Energy",
    "Kept",
    "Minibatch",
    "Placed",
    "Program",
    "Run",
    "Site",
    "borrowed_store",
    "collect",
    "draw_coordinates",
    "is_unconstrained",
    "parameters_of",
    "place_site",
    "reached_through",
    "rehearsal",
    "sites",
    "typical_value",
    "unblocked",
    "vectorised",
]
