"""Tell a URL from a path, and keep its credentials out of sight."""

import re

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]+://", re.I)
# A password may hold a bare "@", "?" or "#", and even a "/" if what comes before it cannot be a host and port.
_CREDENTIALS = re.compile(r"^[^/:@?#\[]*:(?!\d*(?:[/?#]|$)).*@(?=[^@]*$)|^[^/?#]*@|^[^/:?#]*:[^/]*@")


def is_url(text: object) -> bool:
    """Whether this is text that starts with a scheme, such as https:// or s3://."""
    return isinstance(text, str) and bool(_SCHEME.match(text))


def public_url(url: str) -> str:
    """A URL without its user, password, query and fragment: the form for messages and records. A path is unchanged."""
    if not (scheme := _SCHEME.match(url)):
        return url
    rest = _CREDENTIALS.sub("", url[scheme.end() :], count=1)
    return scheme[0].lower() + re.split(r"[?#]", rest, maxsplit=1)[0]
