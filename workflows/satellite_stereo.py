"""Make a true orthophoto and a height map from satellite views with RPCs.

    python workflows/satellite_stereo.py FOLDER OUT.zarr

The heights are matched from the views, which must differ in angle. The orthophoto and the heights
are also written as GeoTIFFs beside the result.
"""

import argparse

import sr_dask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="holds the views, with RPCs in their tags or beside them")
    parser.add_argument("output", help="the result to write, OUT.zarr")
    parser.add_argument("--dem", default="auto", help="a surface model to use instead")
    parser.add_argument("--config", help="a settings file with further options")
    arguments = parser.parse_args()
    try:
        sr_dask.run(arguments.folder, arguments.output, config=arguments.config, dem=arguments.dem)
        for layer in ("image", "height"):
            target = f"{arguments.output.rstrip('/').removesuffix('.zarr')}-{layer}.tif"
            sr_dask.export(arguments.output, target, layer=layer, overwrite=True)
        print(sr_dask.info(arguments.output))
    except sr_dask.InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
