"""Recognise a format by a file's first bytes, and name the remedy for one that is not read."""

import re
from pathlib import Path

from catalogs.base.errors import InputError

SIGNATURE_BYTES = 264  # the mark of a tar archive lies furthest in
TABLE = "table"  # what any other file is taken for
# The first match wins.
SIGNATURES = {
    "FITS": rb"SIMPLE *=",
    "XISF": rb"XISF0100",
    "RAW": rb"II\*\0....CR|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb|II\x1a\0\0\0HEAPCCDR",
    "JPEG": rb"\xff\xd8\xff[^\xf7]",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "PNG": rb"\x89PNG",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM............[\x0c-\x7c]\0\0\0",
    "GIF": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    "PGM or PPM": rb"P[2356]\s+[#\d]",
}
PICTURE_SUFFIXES = {
    *(".jpg", ".jpeg", ".jp2", ".j2k", ".png", ".tif", ".tiff", ".bmp", ".xisf", ".fz"),
    *(".cr2", ".nef", ".arw", ".dng"),
}
_FORMATS = "FITS, JPEG, JPEG 2000, PNG, TIFF, BMP, XISF or camera RAW"
_EXPORT = "export the picture as FITS, TIFF or PNG"
_ONE_FRAME = "export one frame, or a stack of frames, as FITS, TIFF or PNG"
_EXTRACT = "save its picture as FITS, or its table as FITS or CSV"
_UNPACK = "unpack it first"
# Valid files that are not read: their signature, what they are, and the remedy.
OTHER_FORMATS = (
    (rb"\xff\x0a|\0\0\0\x0cJXL ", "a JPEG XL picture", _EXPORT),
    (rb"\xff\xd8\xff\xf7", "a JPEG-LS picture", _EXPORT),
    (rb"II\xbc[\0\x01]", "a JPEG XR picture", _EXPORT),
    (rb"v/1\x01", "an OpenEXR picture", _EXPORT),
    (rb"8BPS\0", "a Photoshop (PSD) document", _EXPORT),
    (rb"gimp xcf", "a GIMP (XCF) document", _EXPORT),
    (rb"#\?(RADIANCE|RGBE)", "a Radiance HDR picture", _EXPORT),
    (rb"P[147Ff]\r?\n[#\dW]", "a PBM, PAM or PFM picture", _EXPORT),
    (rb"qoif\0", "a QOI picture", _EXPORT),
    (rb"ST-\w+ (Compressed )?Image", "an SBIG picture", _EXPORT),
    (rb"PDS_VERSION_ID|LBLSIZE *=", "a PDS or VICAR product", _EXTRACT),
    (rb".{128}DICM", "a DICOM picture", _EXPORT),
    (rb"....ftyp(hei|hev|mif|msf|avi)", "a HEIF or AVIF picture", "export the picture as JPEG or TIFF"),
    (rb"LUCAM-RECORDER", "a SER video", _ONE_FRAME),
    (rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3", "a video", _ONE_FRAME),
    (rb"#ASDF ", "an ASDF file", _EXTRACT),
    (rb"\x89HDF", "an HDF5 file", _EXTRACT),
    (rb"\x0e\x03\x13\x01|CDF[\x01\x02\x05]", "an HDF4 or NetCDF file", _EXTRACT),
    (rb"\x93NUMPY", "a NumPy array", "save it as FITS, or load it in Python and pass the array to solve_image"),
    (rb"XTENSION=", "a FITS extension without a primary header", "give the whole FITS file"),
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"PK\x03\x04", "a ZIP archive or a spreadsheet", "unpack it, or save the sheet as CSV"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", "a 7-Zip, RAR or tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd|\x1f\x9d|\x04\x22\x4d\x18", "compressed with Zstandard, compress or LZ4", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer, not the file itself", "run git lfs pull"),
)


def format_of(start: bytes, path: Path) -> str:
    """A key of `SIGNATURES`, or `TABLE`. Raises `InputError` for a format that is known and not read."""
    if not start:
        raise InputError(f"{path} is empty", "copy or export it again")
    for name, signature in SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    for signature, what, remedy in OTHER_FORMATS:
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {what}, which the solver does not read", f"{remedy}")
    if path.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError(f"{path} is named like a picture but starts with {start[:16]!r}", f"give a {_FORMATS} file")
    return TABLE
