"""Notice that an archive's table has changed since it was downloaded.

TAP gives a table no version. So the service adds up the positions, magnitudes and motions in one cone, the witness.
"""

from contextlib import suppress

from catalogs.base.errors import ServerDown
from catalogs.fetching.failures import BadQuery, SlowQuery
from catalogs.fetching.transfer import TapTransfer
from catalogs.regions.region import BoundingCone

# A region up to this radius is its own witness. A larger one would cost the service as much as the download did.
WITNESS_DEG = 2.0


def note_witness(transfer: TapTransfer) -> None:
    """Before a download, record its witness and the checksums. A service that cannot compute them leaves none."""
    witness = transfer.region.bounding_cone() if transfer.region else BoundingCone(0.0, 0.0, 180.0)
    with suppress(BadQuery, SlowQuery):
        if witness.radius_deg > WITNESS_DEG:
            part = transfer.region.shapes[0].bounding_cone() if transfer.region else witness
            for ra, dec in transfer.client.ask(transfer.query.one_position([transfer.query.in_cone(part)]), 2).table:
                witness = BoundingCone(float(ra), float(dec), WITNESS_DEG / 2)
        if witness.radius_deg <= WITNESS_DEG:
            transfer.folder.note(witness=witness, checksums=_checksums(transfer, witness))


def clear_if_changed(transfer: TapTransfer) -> None:
    """Remove an earlier download unless the service confirms it. A complete one stays if the service is down."""
    record = transfer.folder.record
    address = transfer.client.address
    if record.witness is None:
        if record.complete:
            transfer.progress.notice(f"{address} could not say whether its table has changed, so it is read again.")
            transfer.folder.clear()
        return
    try:
        checksums = _checksums(transfer, record.witness)
    except (ServerDown, SlowQuery):
        if not transfer.folder.is_complete:
            raise
        transfer.progress.notice(
            f"{address} cannot be reached, so the cached stars are used, without a check that they are still current."
        )
        return
    if checksums != record.checksums:
        transfer.progress.notice(f"The table at {address} has changed, so its stars are downloaded again.")
        transfer.folder.clear()


def _checksums(transfer: TapTransfer, witness: BoundingCone) -> list[str]:
    answer = transfer.client.ask(transfer.query.checksums([transfer.query.in_cone(witness)]), 2)
    return [str(value) for row in answer.table for value in row]
