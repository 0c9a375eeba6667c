"""The guide that is a point estimate."""

from collections.abc import Callable, Set

from ..init import Start, point_start
from ..model import Coordinates, Program
from .base import SiteDensity, WarmGuide, log_prior


class MLEGuide(WarmGuide):
    """A point estimate of a model's latent sites, started at the moment match.

    Under ``SVI`` the loss is the negative log-likelihood: the guide cancels the priors, which then only
    bound the supports. Latent directions need no reparameteriser. If the likelihood has no maximum, as with a
    latent for each row, a ``WarmStartWarning`` says so.

    Args:
        model: a Pyro model.
        use_prior: keep the priors, and find the maximum a posteriori instead.
        create_plates: as for Pyro's autoguides.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 1).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.MLEGuide(model).median(y)["loc"].round()
        tensor([3., 1.])
    """

    def __init__(
        self, model: Callable, *, use_prior: bool = False, create_plates: Callable | None = None
    ) -> None:
        super().__init__(model, create_plates)
        self._with_priors = use_prior

    def _start(self, program: Program, own: Set[str]) -> Start:
        """A start for the mode, in which this guide's sites have their priors only if it keeps them."""
        if self._with_priors:
            return point_start(program)
        return point_start(program, program.coordinates.keys() & own)

    def _centre(self) -> Coordinates:
        """The point."""
        return self._locs()

    def _draw(self) -> tuple[Coordinates, SiteDensity]:
        """The point, and a density that cancels each prior unless the priors are kept."""
        if self._with_priors:
            return self._locs(), lambda latent, _: 0.0
        return self._locs(), lambda latent, _: log_prior(latent.site | {"value": latent.value})
