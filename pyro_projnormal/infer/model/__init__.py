"""Reading a Pyro model: its sites, what they depend on, and its density as a function of one flat vector."""

from . import sites
from .collect import collect
from .density import RADIAL_SD, is_unconstrained
from .graph import parameters_of
from .isolation import Kept, borrowed_store, isolated, unblocked
from .loss import FlatLoss, vectorised
from .minibatches import Minibatch
from .priors import draw_coordinates, typical_value
from .program import Program
from .run import Coordinates, LatentSite, Run, constrain_site
from .sites import Site

__all__ = [
    "RADIAL_SD",
    "Coordinates",
    "FlatLoss",
    "Kept",
    "LatentSite",
    "Minibatch",
    "Program",
    "Run",
    "Site",
    "borrowed_store",
    "collect",
    "constrain_site",
    "draw_coordinates",
    "is_unconstrained",
    "isolated",
    "parameters_of",
    "sites",
    "typical_value",
    "unblocked",
    "vectorised",
]
