"""The three methods behind ``posterior``."""

from .nuts import judge, mixing, run_chain
from .result import Inference
from .svi import fit_svi

__all__ = ["Inference", "fit_svi", "judge", "mixing", "run_chain"]
