"""Check an installed copy of the package, in an environment that has the core dependencies alone.

The argument is the README, whose first example must run.
"""

import re
import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import torch

import pyro_projnormal as pn


def require_advice(extra: str, call: Callable[[], object]) -> None:
    try:
        call()
    except ImportError as error:
        assert "pip install" in str(error) and f"[{extra}]" in str(error), f"Without {extra}: {error}"
    else:
        raise AssertionError(f"The {extra} extra is installed, so this environment is not a clean one.")


assert "site-packages" in pn.__file__, pn.__file__
assert files("pyro_projnormal").joinpath("py.typed").is_file()

example = re.search(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(encoding="utf-8"), re.DOTALL)
assert example, "The README has no example."
exec(example[1], {"__name__": "__main__"})

torch.manual_seed(0)
truth = pn.ProjectedNormal(torch.tensor([3.0, -1.0, 2.0]))
y = truth.sample((500,))
assert (pn.max_likelihood(y).params["loc"] - truth.mode).abs().max() < 0.05

posterior = pn.PopulationModel().fit(y[:40], ["a", "b"] * 20, method="map")
recording = Path("recording.csv")
recording.write_text("stimulus,first,second\na,1,2\nb,3,4\n")
table = {"heading": [10.0, 20.0, 40.0, 30.0], "wind": [1.0, 2.0, 3.0, 4.0]}

require_advice("plot", lambda: pn.plot.density(truth))
require_advice("arviz", posterior.to_arviz)
require_advice("sklearn", lambda: pn.PopulationDecoder)
require_advice("pandas", lambda: pn.read_recording(recording, "stimulus"))
require_advice("regression", lambda: pn.Regression("heading ~ wind", unit="deg").fit(table))
print("The installed package runs with the core dependencies alone, and names each extra that it lacks.")
