"""The quadrature behind every exact moment: integrals over t > 0 of a Laplace transform Z(t) = E exp(−tq).

It is the trapezoid rule in u, where log(t E[q]) = u − exp(−u − 2) + exp((u − 10)/4). The first exponential
shortens the tail toward t = 0. The second widens the steps where only a nearly singular Σ still contributes.
"""

import math

import numpy as np
import torch
from torch import Tensor

# The error falls as exp(−π²/step), and is about 1e-13 at 0.3. The nodes take t E[q] from 1e-17 to 1e22.
_STEP = 0.25
_U = _STEP * np.arange(-22, 95)
_LEFT, _RIGHT = np.exp(-_U - 2), np.exp((_U - 10) / 4)
_NODES = np.exp(_U - _LEFT + _RIGHT)
_WEIGHTS = _STEP * (1 + _LEFT + _RIGHT / 4)

NODE_COUNT = len(_NODES)


def rule(mean: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes t, of shape ``(..., nodes)``, for E[q] = ``mean``; and the weights of ∫ f(t) dt/t."""
    nodes, weights = (torch.as_tensor(v, dtype=mean.dtype, device=mean.device) for v in (_NODES, _WEIGHTS))
    return nodes / mean.detach().unsqueeze(-1), weights


def root_weights(t: Tensor) -> Tensor:
    """The factor in 1/sqrt(q) = ∫ sqrt(t/π) exp(−tq) dt/t."""
    return (t / math.pi).sqrt()
