"""What the readers share: opening a file with GDAL, and the tags beside its pixels."""
