"""Print a pip constraint for each lower bound in pyproject.toml, which holds it at exactly that version."""

import re
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    floor = re.match(r"([\w-]+)>=([\d.]+)", requirement)
    if floor:
        print(f"{floor[1]}=={floor[2]}")
