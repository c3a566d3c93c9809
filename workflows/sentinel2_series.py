"""Sharpen a Sentinel-2 time series that has a folder for each date.

    python workflows/sentinel2_series.py FOLDER OUT.zarr

Every band that the dates share is used at its own resolution, under each date's cloud mask (CLM or
SCL). The result has 5 m pixels, and the brightness of the average date.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds a folder for each date")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--config", help="a settings file with further options")
    arguments = parser.parse_args()
    try:
        sr_dask.run(arguments.folder, arguments.output, config=arguments.config, reference="mean")
        print(sr_dask.info(arguments.output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
