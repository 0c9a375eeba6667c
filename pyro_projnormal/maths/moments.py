"""The pair of moments that every approximation returns and moment matching takes."""

from typing import NamedTuple

from torch import Tensor


class Moments(NamedTuple):
    """The mean and covariance of y.

    Args:
        mean: E[y], of shape ``(..., n)``.
        covariance: E[yy'] − E[y]E[y]', of shape ``(..., n, n)``.

    Example:
        >>> pn.Moments(torch.tensor([0.5, 0.0]), 0.25 * torch.eye(2)).second_moment.diagonal()
        tensor([0.5000, 0.2500])
    """

    mean: Tensor
    covariance: Tensor

    @property
    def second_moment(self) -> Tensor:
        """E[yy']."""
        return self.covariance + self.mean[..., :, None] * self.mean[..., None, :]
