"""Functions that are 0 at every fitted stimulus. The fit leaves them out, so they keep their prior."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ....maths import random_normal
from ..recording import Recording


class Unseen:
    """Draws weights of those functions from their prior, given each posterior draw of its scales.

    Args:
        sites: draws of every site, draws first, with the deterministic ``spectrum``.
        is_point: whether the fit is a point estimate, whose unseen weights are 0.
    """

    def __init__(self, recording: Recording, sites: Mapping[str, Tensor], seed: int, is_point: bool) -> None:
        assert recording.spectrum is not None
        self.recording = recording
        self.sites = sites
        self._spectrum = sites["spectrum"][:, len(recording.spectrum.share) :, None].to(recording.responses)
        self._generator = torch.Generator().manual_seed(seed)
        self._is_point = is_point

    def sample(self, log_scale: str, width: int, repeats: int = 1) -> Tensor:
        """Weights as draws x functions x ``width``, whose scale is the spectrum times exp of the named site.

        Each function comes ``repeats`` times in a row. If the model lacks that site, the weights are 0.
        """
        spectrum = self._spectrum.repeat_interleave(repeats, 1)
        shape = (*spectrum.shape[:2], width)
        if self._is_point or log_scale not in self.sites:
            return spectrum.new_zeros(shape)
        scale = self.sites[log_scale].to(spectrum).exp().reshape(len(spectrum), 1, -1)
        return random_normal(shape, spectrum, self._generator) * spectrum * scale
