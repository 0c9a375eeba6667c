"""Autoencoders on the sphere, and the Taylor mean's warning: ``python -m benchmarks.networks PART``.

``bound`` trains one autoencoder with three latent laws. ``warning`` sets the warning against the exact mean.
The time of a step is in ``python -m benchmarks.speed autoencoder``.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from power_spherical import HypersphericalUniform, PowerSpherical
from scipy.special import hyp0f1, ive
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Beta, kl_divergence

import pyro_projnormal as pn

from .timing import milliseconds, print_table, race

# From unit vectors and a concentration for each, to a draw and the KL divergence to the uniform law.
Law = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def projected_normal(direction: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
    """Ours, with the variance 1 / concentration."""
    q = pn.ProjectedNormal(direction, scale=concentration.rsqrt()[:, None], validate_args=False)
    return q.rsample(), kl_divergence(q, pn.SphericalUniform(direction.shape[1], validate_args=False))


def power_spherical(direction: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
    """De Cao and Aziz (2020), from their package."""
    q = PowerSpherical(direction, concentration, validate_args=False)
    return q.rsample(), kl_divergence(q, HypersphericalUniform(direction.shape[1], validate_args=False))


def von_mises_fisher(direction: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
    """Davidson et al. (2018): Wood's rejection sampler, differentiated through the accepted proposal."""
    rows, n = direction.shape
    b = (n - 1) / (2 * kappa + (4 * kappa**2 + (n - 1) ** 2).sqrt())
    with torch.no_grad():
        peak = (1 - b) / (1 + b)
        proposal = Beta(*torch.full((2, rows), (n - 1) / 2), validate_args=False)
        noise = torch.empty(rows)
        pending = torch.ones(rows, dtype=torch.bool)
        while pending.any():
            noise = torch.where(pending, proposal.sample(), noise)
            w = (1 - (1 + b) * noise) / (1 - (1 - b) * noise)
            score = kappa * (w - peak) + (n - 1) * ((1 - peak * w) / (1 - peak**2)).log()
            pending &= score < torch.rand(rows).log()
    denominator = 1 - (1 - b) * noise
    cosine = (1 - (1 + b) * noise) / denominator
    sine = 2 * (b * noise * (1 - noise)).sqrt() / denominator
    across = torch.randn(rows, n)
    across = nn.functional.normalize(across - (across * direction).sum(-1, keepdim=True) * direction)
    return cosine[:, None] * direction + sine[:, None] * across, _von_mises_fisher_kl(kappa, n)


def _von_mises_fisher_kl(kappa: Tensor, n: int) -> Tensor:
    """κA − log ₀F₁(; n/2; κ²/4), where A is the mean cosine. Its slope is κA'."""
    k = kappa.detach().double().numpy()

    def log_series(order: float) -> np.ndarray:
        scaled = ive(order - 1, k)
        tiny = scaled < 1e-290
        result = np.log(np.where(tiny, 1, scaled)) + k + math.lgamma(order) - (order - 1) * np.log(k / 2)
        result[tiny] = np.log(hyp0f1(order, k[tiny] ** 2 / 4))
        return result

    log_normaliser = log_series(n / 2)
    mean = k / n * np.exp(log_series(n / 2 + 1) - log_normaliser)
    value, slope = torch.from_numpy(np.stack([k * mean - log_normaliser, k * (1 - mean**2) - (n - 1) * mean]))
    return value.to(kappa) + slope.to(kappa) * (kappa - kappa.detach())


LAWS: dict[str, Law] = {
    "PN": projected_normal,
    "power spherical": power_spherical,
    "von Mises-Fisher": von_mises_fisher,
}
DIMENSIONS = 8, 64, 512


def _latent(law: Law, encoded: Tensor) -> tuple[Tensor, Tensor]:
    """Every law starts near a concentration of n."""
    direction = nn.functional.normalize(encoded[:, 1:])
    return law(direction, direction.shape[1] * encoded[:, 0].exp())


def latent_step(law: Law, encoded: Tensor, weights: Tensor) -> None:
    """The latent's part of one step of training: a draw, the KL and their gradient."""
    z, divergence = _latent(law, encoded)
    torch.autograd.grad((z * weights).sum() + divergence.sum(), encoded)


def _check_von_mises_fisher(n: int) -> None:
    """The slope of its KL is κ times the variance of the cosine, which ties the sampler to the formula."""
    kappa = torch.full((4000,), float(n), requires_grad=True)
    z, divergence = von_mises_fisher(torch.eye(1, n).expand(4000, n), kappa)
    if abs(torch.autograd.grad(divergence[0], kappa)[0][0] / (n * z[:, 0].var()) - 1) > 0.15:
        raise SystemExit(f"The von Mises-Fisher's draws and KL disagree at n = {n}.")


def step_time(dtype: str, seconds: float) -> None:
    """From the encoder's output for 100 rows: the draw, the KL and the gradient."""
    rows = []
    for n in DIMENSIONS:
        _check_von_mises_fisher(n)
        encoded = (0.3 * torch.randn(100, n + 1)).requires_grad_()
        weights = torch.randn(100, n)
        times = race(
            {name: partial(latent_step, law, encoded, weights) for name, law in LAWS.items()}, seconds
        )
        ours, *peers = times.values()
        rows.append([n, *map(milliseconds, times.values()), f"{ours / min(peers):.2f}"])
    header = ["n", *(f"{name}, ms" for name in LAWS), "PN / the faster"]
    print_table(f"An autoencoder's draw, KL and gradient, {dtype}:", header, rows)


def _held_out_bound(law: Law, n: int, seed: int, epochs: int) -> float:
    """Train an autoencoder of binary digits, and return its evidence lower bound on unseen ones."""
    torch.manual_seed(seed)
    images = (torch.tensor(load_digits().data) > 7).float()
    train, test = images[torch.randperm(len(images))].split(1400)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, n + 1))
    decoder = nn.Sequential(nn.Linear(n, 128), nn.ReLU(), nn.Linear(128, 64))

    def loss(x: Tensor, kl_weight: float = 1.0) -> Tensor:
        z, divergence = _latent(law, encoder(x))
        errors = nn.functional.binary_cross_entropy_with_logits(decoder(z * n**0.5), x, reduction="none")
        return (errors.sum(-1) + kl_weight * divergence).mean()

    optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=3e-3, fused=True)
    for epoch in range(epochs):  # The KL is phased in. Otherwise both peers often collapse to the prior.
        for batch in torch.randperm(len(train)).split(100):
            optimiser.zero_grad()
            loss(train[batch], min(1, 2 * epoch / epochs)).backward()
            optimiser.step()
    with torch.no_grad():
        return -float(loss(test.repeat(10, 1)))


def bound(options: argparse.Namespace) -> None:
    """The held-out bound of each latent law, in each dimension."""
    rows = []
    for n in DIMENSIONS:
        found = [
            [_held_out_bound(law, n, s, options.epochs) for s in range(options.seeds)]
            for law in LAWS.values()
        ]
        rows.append([n, *(f"{statistics.mean(f):.2f} ({min(f):.2f} to {max(f):.2f})" for f in found)])
    print_table(
        "The held-out bound in nats an image: the mean over seeds, and the range.", ["n", *LAWS], rows
    )


def warning(options: argparse.Namespace) -> None:
    """Random members of ``ProjectedNormal`` and ``ProjectedNormalC``, with diagonal and full Σ."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    errors: dict[bool, list[float]] = {False: [], True: []}
    for n, full, inside, _ in product((2, 3, 8), (False, True), (False, True), range(options.draws)):
        scale = (0.8 * torch.randn(n) + 0.8 * torch.randn(()) - 0.7).exp()
        if full:
            turn = torch.linalg.qr(torch.randn(n, n)).Q
        else:
            turn = torch.eye(n)
        if inside:
            family = partial(pn.ProjectedNormalC, c=torch.randn(()).exp())
        else:
            family = pn.ProjectedNormal
        d = family(torch.randn(n), turn * scale**2 @ turn.T)
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = float((d.mean - d.moments("exact").mean).norm())
        errors[bool(caught)].append(error)
    rows = []
    for label, found in ("silent", errors[False]), ("warned", errors[True]):
        figures = min(found), statistics.median(found), max(found)
        rows.append([label, len(found), *(f"{figure:.2g}" for figure in figures)])
    print_table("The distance from the exact mean:", ["", "cases", "least", "median", "greatest"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["bound", "warning"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--draws", type=int, default=100, help="per kind of distribution")
    options = parser.parse_args()
    {"bound": bound, "warning": warning}[options.part](options)


if __name__ == "__main__":
    main()
