import re
from pathlib import Path

TUTORIALS = Path(__file__).parents[2] / "tutorials"


def figure(pattern, text):
    return float(re.search(pattern + r" *(-?[\d.]+(e-\d+)?)", text)[1])
