"""Reading a Pyro model: its sites, what they depend on, and its density as a function of one flat vector."""

from . import sites
from .cautions import cautions_about, gradient_caution, misread_at
from .collect import collect, site_values
from .density import RADIAL_SD, is_unconstrained, log_volume
from .isolation import borrowed_store, isolated, unblocked, validates
from .labels import find_label_symmetry
from .loss import FlatLoss, vectorised
from .noncentring import GaussianLikelihood, scale_of
from .pointwise import Pointwise, observed_data, pointwise_log_likelihood
from .priors import draw_coordinates, typical_value
from .program import Program
from .replay import compiled, guarded, replayed, replayed_if_possible, replayed_with_gradient
from .run import Coordinates, LatentSite, Minibatch, Run, constrain_site
from .scoring import distances_to_bounds, filled_value, scored_elements, site_log_prob
from .sites import Site
from .steps import stepwise_sites
from .tape import tensors_in
from .validation import first_invalid, require_shapes

__all__ = [
    "RADIAL_SD",
    "Coordinates",
    "FlatLoss",
    "GaussianLikelihood",
    "LatentSite",
    "Minibatch",
    "Pointwise",
    "Program",
    "Run",
    "Site",
    "borrowed_store",
    "cautions_about",
    "collect",
    "compiled",
    "constrain_site",
    "distances_to_bounds",
    "draw_coordinates",
    "filled_value",
    "find_label_symmetry",
    "first_invalid",
    "gradient_caution",
    "guarded",
    "is_unconstrained",
    "isolated",
    "log_volume",
    "misread_at",
    "observed_data",
    "pointwise_log_likelihood",
    "replayed",
    "replayed_if_possible",
    "replayed_with_gradient",
    "require_shapes",
    "scale_of",
    "scored_elements",
    "site_log_prob",
    "site_values",
    "sites",
    "stepwise_sites",
    "tensors_in",
    "typical_value",
    "unblocked",
    "validates",
    "vectorised",
]
