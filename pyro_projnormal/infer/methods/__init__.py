"""The three methods behind ``posterior``."""

from .mode import find_mode
from .nuts import judge, mixing, run_chain
from .result import Inference
from .svi import fit_svi

__all__ = ["Inference", "find_mode", "fit_svi", "judge", "mixing", "run_chain"]
