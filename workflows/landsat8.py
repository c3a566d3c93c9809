"""Mosaic Landsat 8 scenes of several paths and rows in true colour.

    python workflows/landsat8.py FOLDER OUT.zarr

Each scene keeps its own grid, and its quality band (BQA or QA_PIXEL) masks fill, cloud and shadow.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds a folder for each scene")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--config", help="a settings file with further options")
    arguments = parser.parse_args()
    try:
        sr_dask.run(
            arguments.folder, arguments.output, config=arguments.config, bands=["B4", "B3", "B2"]
        )
        print(sr_dask.info(arguments.output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
