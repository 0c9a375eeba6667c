"""The parts that each family is built from. Nothing else in the model asks which family it has."""

from typing import NamedTuple

from ....distributions import (
    ProjectedNormal,
    ProjectedNormalB,
    ProjectedNormalBc,
    ProjectedNormalC,
    ProjectedNormalMultinomial,
    ProjectedNormalPoisson,
)
from .counts import MultinomialObservation, PoissonObservation
from .drive import CountDrive, Drive, SpikeDrive
from .noise import CountNoise, FactorNoise, SpikeNoise
from .observation import Family, Observation, PatternObservation, RateObservation
from .pool import ConstantPool, EllipsoidPool, Pool, SpikePool, WeightedPool


class PartClasses(NamedTuple):
    """The class of each of a family's parts."""

    drive: type[Drive]
    noise: type[FactorNoise]
    pool: type[Pool]
    observation: type[Observation]


FAMILIES: dict[Family, PartClasses] = {
    ProjectedNormal: PartClasses(Drive, FactorNoise, Pool, PatternObservation),
    ProjectedNormalC: PartClasses(Drive, FactorNoise, ConstantPool, RateObservation),
    ProjectedNormalB: PartClasses(Drive, FactorNoise, EllipsoidPool, PatternObservation),
    ProjectedNormalBc: PartClasses(Drive, FactorNoise, WeightedPool, RateObservation),
    ProjectedNormalPoisson: PartClasses(SpikeDrive, SpikeNoise, SpikePool, PoissonObservation),
    ProjectedNormalMultinomial: PartClasses(CountDrive, CountNoise, Pool, MultinomialObservation),
}
# The name of every site that any of these parts samples.
SITES = tuple(
    dict.fromkeys(name for classes in FAMILIES.values() for part in classes for name in part.priors)
)


def classes_of(family: object) -> PartClasses:
    """The row of a family, or of the one that it is a subclass of."""
    if isinstance(family, type):
        for base in family.__mro__:
            if base in FAMILIES:
                return FAMILIES[base]
    names = ", ".join(known.__name__ for known in FAMILIES)
    raise ValueError(f"family must be one of the classes {names}, not {family!r}.")
