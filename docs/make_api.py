"""Print the API reference, from the docstrings: ``make docs`` saves it as api.md."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import pyro_projnormal as pn

SECTIONS = {
    "Distributions": "ProjectedNormal ProjectedNormalC ProjectedNormalB ProjectedNormalBc "
    "SphericalUniform RoundedAngle ProjectedNormalPoisson ProjectedNormalMultinomial "
    "Moments isotropic_moments normalize enclose constraints",
    "Fitting": "moment_match max_likelihood Fit MomentAccumulator FitWarning",
    "Pyro": "posterior Posterior init_to_moment_match InitStrategy MLEGuide SVIGuide reparam "
    "ProjectedNormalReparam WarmStartWarning",
    "Normalisation": "Normalization NormalizationFit NormalizationCheck",
    "Populations": "PopulationModel PopulationPosterior PopulationNoise Circular Continuous Contrast "
    "NoiseCheck compare "
    "PopulationDecoder read_recording",
    "Regression, mixtures and checks": "Regression RegressionFit RegressionModel fit_mixture MixtureFit "
    "goodness_of_fit GoodnessOfFit",
    "Angles and pictures": "angles plot",
}
# Users do not call these, so their parameters are private.
MADE_BY_US = (pn.Fit, pn.Posterior, pn.PopulationPosterior, pn.RegressionFit, pn.MixtureFit, pn.GoodnessOfFit)
MADE_BY_US += (pn.FitWarning, pn.WarmStartWarning, pn.InitStrategy, pn.NoiseCheck, pn.RegressionModel)
MADE_BY_US += (pn.NormalizationFit, pn.NormalizationCheck)


def prose(thing: Any) -> str:
    """A docstring as Markdown: argument lists become bullets, and examples become code."""
    text, *rest = re.split(
        r"^(Args|Attributes|Returns|Raises|Example):\n", inspect.getdoc(thing) or "", flags=re.M
    )
    parts = [text.strip()]
    for title, section in zip(rest[::2], rest[1::2], strict=True):
        indented, *after = re.split(r"^(?=\S)", section, maxsplit=1, flags=re.M)
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        else:
            items = re.sub(r"^(\w[\w, ]*):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.M)
            parts.append(f"{title}:\n\n{items}")
        parts += [paragraph.strip() for paragraph in after]
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(parts))


def call(name: str, thing: Any) -> str:
    """The name, with its parameters and their defaults."""
    if not callable(thing) or thing in MADE_BY_US:
        return name
    parameters = [
        p for p in inspect.signature(thing).parameters.values() if p.name not in ("self", "_instance")
    ]
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return name + re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(signature))


def members(cls: type) -> Iterator[str]:
    """The documented public members that this package defines. The families' shared ones are listed once."""
    if issubclass(cls, pn.ProjectedNormal.__base__) and cls is not pn.ProjectedNormal:
        return
    defined = {}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith(pn.__name__):
            defined |= vars(owner)
    for name, member in defined.items():
        if name[0] != "_" and isinstance(member, property | classmethod | FunctionType):
            thing = getattr(cls, name)
            if thing.__doc__:
                yield f"**`{call('.' + name, thing)}`** {prose(thing)}"


def entry(name: str, thing: Any) -> Iterator[str]:
    """The paragraphs on one public name, and on its members."""
    yield f"### `{name}`"
    if call(name, thing) != name:
        yield f"`{call(name, thing)}`"
    yield prose(thing)
    if inspect.isclass(thing):
        yield from members(thing)
    elif thing in (pn.angles, pn.plot):
        for inner in thing.__all__:
            yield from entry(f"{name}.{inner}", getattr(thing, inner))


def page() -> str:
    parts = ["# API reference", "<!-- Written by `make docs`. Edit the docstrings. -->", prose(pn)]
    parts.append("The members listed under `pn.ProjectedNormal` belong to all four families.")
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        parts += [part for name in names.split() for part in entry(f"pn.{name}", getattr(pn, name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(page(), end="")
