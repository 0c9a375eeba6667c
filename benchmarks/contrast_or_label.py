"""With two contrasts, does ``pn.Contrast()`` lose anything against a label?

    python -m benchmarks.contrast_or_label FILE... --column contrast_right [--method svi] [--rank 2]

Each file has a row for each trial, and neurons named n1, n2, ... Its blanks and the trials at its highest
contrast are kept, and both models are scored in five folds.
"""

import argparse
from pathlib import Path

import pyro_projnormal as pn

from .timing import print_table


def main() -> None:
    """Print each file's held-out scores and decoding."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--column", default="contrast")
    parser.add_argument("--method", default="map")
    parser.add_argument("--rank", type=int, default=0)
    arguments = parser.parse_args()
    models = {
        "label": pn.PopulationModel(pn.ProjectedNormalPoisson, rank=arguments.rank),
        "contrast": pn.PopulationModel(pn.ProjectedNormalPoisson, rank=arguments.rank, tuning=pn.Contrast()),
    }
    rows = []
    for path in arguments.files:
        counts, contrast = pn.read_recording(path, arguments.column, neurons="n[0-9]*")
        kept = contrast.isin([0, contrast.max()])
        table = pn.compare(models, counts[kept], contrast[kept], method=arguments.method, progress=False)
        lead = table.log_prob["contrast"] - table.log_prob["label"]
        decoding = [f"{table.decoding[name]:.2f}" for name in models]
        rows.append([path.name, f"{lead:.2f} ± {table.difference_se.max():.2f}", *decoding])
    header = ["recording", "lead of Contrast, nats a trial", "decoding by label", "by Contrast"]
    print_table("Two contrasts, held out.", header, rows)


if __name__ == "__main__":
    main()
