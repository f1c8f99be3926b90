"""How well a cone-beam volume from few views predicts the views that it was not given.

The default scanner is that of a measured bell pepper at binning 16: 361 TIFF files of counts, from
0 to 360 degrees. They are in the GitHub repository Bobby-Huggins/tomography-project, in
data/output/binned/16. Choose its normal dose with --key binned_16_20211129_bell_pepper_.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import ihqsp
from ihqsp.engine.geometry.extent import with_slices
from ihqsp.runtime.commands import options
from ihqsp.runtime.commands.console import SUCCESS, run_command
from ihqsp.runtime.estimate.long_object import slices_needed
from ihqsp.runtime.methods import METHODS

PEPPER = {
    "beam": "cone-flat",
    "source_to_center_mm": 410.66,
    "source_to_detector_mm": 553.74,
    "cell_mm": 0.8,
}


def measure(args: argparse.Namespace) -> int:
    reading = {"scanner": args.scanner or PEPPER, "key": args.key, "intensity": True}
    with ihqsp.open_scan(args.folder, every=args.every, **reading) as sparse:
        given = sparse[:]
    with ihqsp.open_scan(args.folder, **reading) as whole:
        is_left_out = ~np.isin(whole.kept_views, sparse.kept_views)
        added = whole.added_cells
        measured = whole[:][:, is_left_out, added : -added or None]

    # The rays also cross the matter beside and beyond the grid that a user would ask for.
    scanner = with_slices(sparse.scanner, slices_needed(sparse.scanner, given))
    others = scanner.replace(
        angles_deg=whole.scanner.view_angles_deg[is_left_out],
        detector_cells=measured.shape[2],
    )
    print(f"from {scanner.views} views, the relative L2 error of {others.views} others")
    # Whatever turns about a centred axis has a mean frame that is its own mirror image.
    mean = measured.mean(1)
    asymmetry = np.linalg.norm(mean - mean[:, ::-1]) / 2 * np.sqrt(others.views)
    print(f"no volume explains {asymmetry / np.linalg.norm(measured):.2%}, if the axis is centred")
    for method in args.method:
        volume = ihqsp.Reconstructor(
            scanner, method, model=args.model, threads=args.threads, warn=False
        )(given)
        predicted = ihqsp.Projector(others, threads=args.threads).forward(volume)
        errors = [
            np.linalg.norm((predicted - measured)[:rows]) / np.linalg.norm(measured[:rows])
            for rows in (None, len(measured) - args.last_rows)
        ]
        print(
            f"{method:10}{errors[0]:.2%}, or {errors[1]:.2%} without the last {args.last_rows} rows"
        )
    return SUCCESS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, help="the projections, as counts with no flats")
    add("--key", help="the series to read, if the folder holds several")
    add("--scanner", type=Path, help="a scanner file (default: the pepper's)")
    add("--every", type=options.count, default=6, help="use every Nth view (default: 6)")
    add("--last-rows", type=options.count, default=4, help="also score without these (default: 4)")
    add("--method", nargs="+", choices=list(METHODS), default=["net"])
    add("--model", type=Path, help="in place of the shipped one")
    add("--threads", type=options.count)
    args = parser.parse_args()
    return run_command(lambda: measure(args))


if __name__ == "__main__":
    sys.exit(main())
