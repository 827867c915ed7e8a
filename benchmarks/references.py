"""Make the references that the errors are measured against: long runs of NumPyro's NUTS, kept in `benchmarks/nuts/`.

Each takes from seconds to an hour. One that exists is not made again.
"""

import argparse
import json
from pathlib import Path

from . import samplers
from .common import add_selection, heading, row, selected, timed
from .models import bespoke, catalogue, hard, hierarchies, kinds, made_up, mixed

FOLDER = Path(__file__).parent / "nuts"
NAMES = [
    *(each.__name__ for each in bespoke.WITH_REFERENCES),
    *(name for name in mixed.STUDIES if name not in ("films", "flights")),
    *kinds.MODELS,
    *hard.MODELS,
    *(name for name in hierarchies.MODELS if name not in hierarchies.IN_POSTERIORDB),
    *made_up.MODELS,
    "volatility",
]
# Sites that are left out: their sds are infinite, or all but.
HEAVY_TAILED = {"horseshoe": ("slab", "local", "global"), "seeds": ("tau",)}


def load(name):
    """By site, its `mean` and `std`, and the fewest effective draws of its first elements, `ess`. Or None."""
    path = FOLDER / f"{name}.json"
    if name in NAMES and not path.exists():
        print(f"{name} has no reference yet: run `python -m benchmarks.references POSTERIORDB --only {name}`.")
    return json.loads(path.read_text()) if path.exists() else None


def make(name, posteriordb, draws):
    run = samplers.nuts(
        catalogue.for_nuts(name, posteriordb), 1000, draws, acceptance=0.95, dense=name in catalogue.COLLINEAR
    )
    wanted = [site for site in run.moments if not site.endswith("_raw") and site not in HEAVY_TAILED.get(name, ())]
    moments = {site: run.moments[site] for site in wanted if run.moments[site]["ess"]}
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.json").write_text(json.dumps(moments))
    return min(each["ess"] for each in moments.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_selection(parser)
    parser.add_argument("--draws", type=int, default=4000)
    options = parser.parse_args()
    heading("References", ["model", "seconds", "fewest effective draws"])
    for name in selected(NAMES, options):
        if not (FOLDER / f"{name}.json").exists():
            row(name, *timed(lambda name=name: make(name, options.folder, options.draws)))


if __name__ == "__main__":
    main()
