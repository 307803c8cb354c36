"""From a URL to the files that a scan has to read."""

from catalogs.base.errors import InputError
from catalogs.base.threads import on_threads
from catalogs.base.wording import counted
from catalogs.catalog_file import Located
from catalogs.hats import COLLECTION_FILE, PROPERTIES_FILES
from catalogs.regions.reach import RegionReach
from catalogs.remote.address import Address
from catalogs.remote.cells import touches_cell
from catalogs.remote.command import VISITS
from catalogs.remote.file import RemoteFile
from catalogs.remote.layout import files_of, find_layout
from catalogs.remote.transport import CONNECTIONS
from catalogs.remote.visit import Visit


def locate_remote(url: str, reach: RegionReach | None = None) -> Located:
    """The files of a Parquet file, a HATS catalog or a collection. Partitions that are out of `reach` are left out."""
    catalog = Address.of(url)
    if catalog.name in (COLLECTION_FILE, *PROPERTIES_FILES):
        catalog = catalog.parent
    visit = Visit(catalog)
    if (visits := VISITS.get()) is not None:
        visit = visits.setdefault(catalog, visit)
    if (layout := find_layout(visit)) is None:
        return Located([RemoteFile(catalog, visit)], url=catalog.public)
    touched = [part for part in layout.partitions if reach is None or touches_cell(reach, part.order, part.cell)]
    if not touched:
        raise InputError(
            f"the region lies outside the {counted(len(layout.partitions), 'partition')} of {catalog}",
            "check that it overlaps the survey",
        )
    leaves = on_threads(files_of, ((visit, layout, part) for part in touched), CONNECTIONS)
    # In the order of the same files on disk, since the order of the rows decides ties.
    addresses = sorted((address for leaf in leaves for address in leaf), key=lambda it: it.public.split("/"))
    return Located(
        [RemoteFile(address, visit, len(addresses)) for address in addresses],
        layout.properties,
        url=catalog.public,
        pruned=len(touched) < len(layout.partitions),
    )
