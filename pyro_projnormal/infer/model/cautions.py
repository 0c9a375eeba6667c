"""What a user must be told about how their program was read."""

from collections.abc import Mapping

from torch import Tensor

from .program import Program


def cautions_about(program: Program) -> list[str]:
    """Where the density that is sampled may not be the one that the user meant."""
    return []


def gradient_caution(program: Program) -> str | None:
    """Why a fit that follows gradients alone cannot be trusted on this program, if it cannot."""
    return None


def misread_at(program: Program, draws: Mapping[str, Tensor]) -> str | None:
    """How the program was misread, if these coordinates show that it was."""
    return None
