"""Run the entry points on an accelerator, and list what they misplace. It uses CUDA, or else an imitation.

python -m tests.devices.placement [FUNCTION ...]
"""

import gc
import sys
import time
import traceback
import warnings
from unittest import mock

import matplotlib
import pyro
import torch

from . import imitation
from .entry_points import CALLS, DRAWING

# Only where tensors lie is looked at, so each of these loops need turn only once or twice.
FEWER_TURNS = {
    "infer.init.descent._STEPS": 2,
    "infer.model.program._SEEDS": 1,
    "infer.model.validation._FEW_DRAWS": 2,
    "infer.diagonal._SKETCHES": 2,
    "infer.variational._CHECK_SECONDS": 0,
    "infer.variational._FEWEST_WEIGHTS": 26,
    "models.mixture.search._MOST_STARTS": 8,
    "models.mixture.structured._OPTIMA": 1,
    "models.mixture.structured._PARTITIONS": 1,
    "models.mixture.structured._M_STEPS": 2,
    "models.mixture.structured._JOINT_STEPS": 2,
    "models.mixture.structured._ROUNDS": 2,
    "models.normalization.estimator._PRIOR_DRAWS": 3,
    "models.population.parts.rough._FACTOR_STEPS": 2,
    "models.population.replicates._MOST_REPLICATES": 19,
}


def random_states(accelerator):
    return [torch.get_rng_state(), getattr(torch, accelerator.type).get_rng_state()]


def faults_of(call, accelerator, data_device, default_device):
    """What goes wrong in one call, with the data on one device and torch's default on the other."""
    imitation.FAULTS.clear()
    pyro.clear_param_store()
    torch.manual_seed(77)
    before = random_states(accelerator)
    faults = []
    try:
        torch.set_default_device(default_device)
        results = call(data_device)
    except Exception:  # After a fault, what fails may be the imitation.
        return imitation.FAULTS or [traceback.format_exc(-8)]
    finally:
        torch.set_default_device(None)
    for index, result in enumerate(results):
        if result.device != data_device:
            faults.append(f"result {index} is on {result.device}")
    if call not in DRAWING and not all(map(torch.equal, before, random_states(accelerator))):
        faults.append("a random state was changed")
    return [*imitation.FAULTS, *faults]


def misplaces(device):
    """One fault of each kind, to show that they are noticed."""
    torch.ones(2, device=device) + torch.ones(2)
    torch.rand(2, device=device, generator=torch.Generator())
    torch.ones(2, device=device).numpy()
    torch.rand(2, device=device)
    return [torch.ones(2)]


def main(names):
    warnings.simplefilter("ignore")
    matplotlib.use("Agg")
    torch.set_num_threads(1)
    for name, value in FEWER_TURNS.items():
        mock.patch(f"pyro_projnormal.{name}", value).start()
    gc.freeze()
    gc.set_threshold(50_000)
    if torch.cuda.is_available():
        accelerator = torch.device("cuda", 0)
    else:
        accelerator = imitation.register()
        assert len(faults_of(misplaces, accelerator, accelerator, None)) == 5
    settings = {
        "data on the device": (accelerator, None),
        # Data from NumPy or pandas are on the CPU, whatever the default device is.
        "the device as default, data on the CPU": (torch.device("cpu"), accelerator),
    }
    count = 0
    for call in CALLS:
        if names and call.__name__ not in names:
            continue
        for setting, devices in settings.items():
            start = time.process_time()
            faults = faults_of(call, accelerator, *devices)
            print(f"{call.__name__}, {setting}: {len(faults)} faults in {time.process_time() - start:.1f} s")
            for fault in faults[:8]:  # The first often leads to the others.
                print(f"    {fault}", flush=True)
            count += len(faults)
    sys.exit(count > 0)


if __name__ == "__main__":
    main(sys.argv[1:])
