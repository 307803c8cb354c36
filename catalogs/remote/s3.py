"""Where Amazon keeps a bucket: the URL for a region, and the region that an answer names."""

import re
from http import HTTPStatus
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse

DEFAULT_REGION = "us-east-1"
_ELSEWHERE = (HTTPStatus.MOVED_PERMANENTLY, HTTPStatus.FOUND, HTTPStatus.TEMPORARY_REDIRECT, HTTPStatus.BAD_REQUEST)
_REGION = r"[a-z]{2,4}(?:-[a-z]+)+-\d+"  # it becomes a part of a host's name, so nothing else is believed
_REGION_IN_ERROR = re.compile(
    rf"<Region>({_REGION})<|<Endpoint>[^<]*\bs3[.-]({_REGION})\.amazonaws\.com<|The ({_REGION}) location constraint"
)
_DEFAULT_ENDPOINT = re.compile(r"<Endpoint>[^<]*\bs3\.amazonaws\.com<")
_MOST_ERROR_BYTES = 1 << 14

learned_regions: dict[str, str] = {}  # by bucket


def amazon_url(bucket: str, region: str) -> str:
    """The URL of a bucket in a region."""
    if "." in bucket:  # Amazon's certificate does not cover such a name as a host
        return f"https://s3.{region}.amazonaws.com/{bucket}"
    return f"https://{bucket}.s3.{region}.amazonaws.com"


def named_region(response: "BaseHTTPResponse") -> str | None:
    """The bucket's region, if an answer says that the request went to another one."""
    if response.status not in _ELSEWHERE:
        return None
    if re.fullmatch(_REGION, region := response.headers.get("x-amz-bucket-region", "")):
        return region
    error = response.read(_MOST_ERROR_BYTES).decode(errors="replace")
    if found := _REGION_IN_ERROR.search(error):
        return next(filter(None, found.groups()))
    return DEFAULT_REGION if _DEFAULT_ENDPOINT.search(error) else None
