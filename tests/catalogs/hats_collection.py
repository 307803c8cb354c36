"""Have hats-import write a collection with a margin: `python hats_collection.py TABLE FOLDER`.

It runs as a program of its own, so that its dask and its warnings stay out of the tests' process.
"""

import sys
from pathlib import Path

from distributed import Client
from hats_import import CollectionArguments, pipeline_with_client

table, folder = map(Path, sys.argv[1:])
arguments = (
    CollectionArguments(output_artifact_name=folder.name, output_path=folder.parent, progress_bar=False)
    .catalog(
        output_artifact_name="stars",
        input_file_list=[table],
        file_reader="parquet",
        ra_column="ra",
        dec_column="dec",
        pixel_threshold=2500,
        highest_healpix_order=5,
    )
    .add_margin(margin_threshold=300, is_default=True)
)
loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with Client(processes=False, n_workers=1, local_directory=str(table.parent / "dask"), **loopback) as client:
    pipeline_with_client(arguments, client)
