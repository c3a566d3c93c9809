"""Make an orthomosaic of an aerial survey whose cameras are known.

    python workflows/aerial_survey.py FOLDER OUT.zarr --cameras FILE --interior FILE --dem FILE

A survey sees most ground only once or twice, so the mosaic keeps the frames' own resolution.
OpenDroneMap's reconstruction.json needs no --interior.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds the frames")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--cameras", required=True, help="their positions and angles")
    parser.add_argument("--interior", help="their lenses")
    parser.add_argument("--dem", default="auto", help="the heights (default: matched)")
    parser.add_argument("--gcps", help="ground control points")
    parser.add_argument("--config", help="a settings file with further options")
    options = {name: value for name, value in vars(parser.parse_args()).items() if value}
    folder, output = options.pop("folder"), options.pop("output")
    try:
        sr_dask.run(folder, output, scale=1, **options)
        print(sr_dask.info(output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
