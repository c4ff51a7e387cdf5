"""Run the benchmarks on JAX's default device, print a Markdown table, and draw the plots.

Each times both sides in this one run and stops if their answers differ. Keep the machine idle.
"""

import argparse
import importlib
import sys
from pathlib import Path

import jax

EXAMPLES = Path(__file__).resolve().parent.parent
SECTIONS = [
    "full_costs",
    "large_clouds",
    "structures",
    "matching",
    "untruncated",
    "plans",
    "layers",
    "everyday",
    "compiling",
    "launches",
    "device",
    "dense_peers",
    "exact_peers",
    "iteration",
    "whole_calls",
    "training",
    "footprint",
    "paper_scaling",
]
sys.path.append(str(EXAMPLES))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}"
    )
    parser.add_argument("--plots", type=Path, default=EXAMPLES.parent / "docs" / "images")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {SECTIONS}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for section in options.sections or SECTIONS:
        print(f"\n{section}\n\n| work | measured |\n| --- | --- |")
        importlib.import_module(section).run(options.plots)
