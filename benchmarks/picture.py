"""Draw the README's picture from the times that `posteriordb` and `refinement speed` wrote with --times."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt

STYLES = {
    "torch-ngd": "C0o", "torch-ngd, refined": "C0o", "NUTS": "C2P", "NUTS, compiled": "C1+", "NumPyro SVI": "C3s",
    "NumPyro SVI, compiled": "C3x", "Pyro Laplace": "C4v", "Pyro Adam": "C5^", "nutpie": "C6D",
    "nutpie, compiled": "C6x",
}  # fmt: skip
TITLES = "Near-Gaussian posteriors: fit()", "Hierarchies, as written: fit().refine(). The peers get them non-centred"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("times", nargs=2)
    parser.add_argument("picture")
    options = parser.parse_args()
    tables = [json.loads(Path(path).read_text()) for path in options.times]
    heights = [len(table) for table in tables]
    figure, axes = plt.subplots(2, figsize=(8, 6.5), sharex=True, height_ratios=heights, layout="constrained")
    lines = {}
    for ax, table, title in zip(axes, tables, TITLES, strict=True):
        for method in (method for method in STYLES if method in next(iter(table.values()))):
            label = f"NumPyro {method}" if method.startswith("NUTS") else method.removesuffix(", refined")
            (lines[label],) = ax.plot([found[method] for found in table.values()], range(len(table)), STYLES[method])
        ax.set_yticks(range(len(table)), [name.split("-")[-1] for name in table])
        ax.set_title(title, fontsize=10)
        ax.invert_yaxis()
        ax.grid(axis="y", alpha=0.3)
    axes[1].set(xscale="log", xlabel="seconds to reach the reference posterior (no mark: not within its budget)")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(options.picture, dpi=110)


if __name__ == "__main__":
    main()
