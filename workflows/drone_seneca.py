"""Mosaic drone photographs, north up in the local UTM zone, where their GPS says.

    python workflows/drone_seneca.py FOLDER OUT.zarr

The EXIF positions choose the pairs to match and place the mosaic. No ground control is needed.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds the photographs")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--config", help="a settings file with further options")
    arguments = parser.parse_args()
    try:
        sr_dask.run(arguments.folder, arguments.output, config=arguments.config)
        print(sr_dask.info(arguments.output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
