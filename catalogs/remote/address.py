"""A URL, split into the part that may be shown and the credentials that may not."""

import base64
import os
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from urllib.parse import quote, unquote, urlencode, urlsplit

from catalogs.base.errors import InputError
from catalogs.base.urls import public_url
from catalogs.remote.s3 import DEFAULT_REGION, amazon_url, learned_regions


@dataclass(frozen=True)
class Address:
    """Where a remote file or folder is. As text, it is the public URL."""

    public: str  # with no final slash
    endpoint: str = ""  # of an S3 service other than Amazon's
    region: str = ""  # of S3: the one to try first
    login: str = field(default="", repr=False)  # user:password
    query: str = field(default="", repr=False)

    @staticmethod
    def of(url: str) -> "Address":
        """Check a URL. The settings of S3 are taken from the environment here, so that workers need none."""
        public = public_url(url).rstrip("/")
        try:
            parts = urlsplit(url)
            is_whole = bool(parts.hostname) and parts.port != 0 and parts.hostname == urlsplit(public).hostname
        except ValueError:
            is_whole = False
        if not is_whole:
            raise InputError(f"{public} is not a valid URL", "check its host and port, and percent-encode any password")
        if parts.scheme in ("http", "https"):
            return Address(public, login=unquote(parts.netloc.rpartition("@")[0]), query=parts.query)
        if parts.scheme != "s3":
            raise InputError(f"{public} cannot be read", "give an http://, https:// or s3:// URL, or download it first")
        if "@" in parts.netloc or parts.query:
            raise InputError(f"{public} has credentials, but S3 is read anonymously", "give a presigned https:// URL")
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or DEFAULT_REGION
        return Address(public, public_url(endpoint).rstrip("/"), region)

    def __str__(self) -> str:
        return self.public

    def __truediv__(self, name: str) -> "Address":
        name = name.strip("/")
        return replace(self, public=f"{self.public}/{name if self.is_s3 else quote(name, safe='/=')}")

    @property
    def is_s3(self) -> bool:
        return self.public.startswith("s3://")

    @property
    def name(self) -> str:
        last = self.public.rpartition("/")[2]
        return last if self.is_s3 else unquote(last)

    @property
    def parent(self) -> "Address":
        return replace(self, public=self.public.rpartition("/")[0])

    @property
    def origin(self) -> str:
        """The scheme, and the host with its port or the bucket."""
        return "/".join(self.public.split("/")[:3])

    def resolved(self, path: PurePosixPath) -> "Address":
        """Where a path leads from this folder. It never leaves the server, so the credentials still apply."""
        address = self
        for part in path.parts:
            if part.startswith("/"):
                address = replace(self, public=self.origin)
            elif part != "..":
                address /= part
            elif address.public != self.origin:
                address = address.parent
        return address

    @property
    def s3_bucket(self) -> str:
        return urlsplit(self.public).netloc

    @property
    def s3_key(self) -> str:
        return urlsplit(self.public).path.lstrip("/")

    def login_header(self) -> dict[str, str]:
        """The header of basic authentication, if there is a login."""
        login = self.login if ":" in self.login else f"{self.login}:"
        return {"authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if self.login else {}

    def request_url(self, ending: str = "") -> str:
        """The URL to ask for. It may hold a token."""
        if self.is_s3:
            return f"{self._bucket_url()}/{quote(self.s3_key)}"
        return self.public + ending + (f"?{self.query}" if self.query else "")

    def s3_listing_url(self, continuation: str) -> str:
        """The URL of one page of the keys in this folder and below it."""
        options = {"list-type": "2", "prefix": f"{self.s3_key}/".lstrip("/")}
        if continuation:
            options["continuation-token"] = continuation
        return f"{self._bucket_url()}{'' if self.endpoint else '/'}?{urlencode(options, quote_via=quote)}"

    def _bucket_url(self) -> str:
        if self.endpoint:
            return f"{self.endpoint}/{self.s3_bucket}"
        return amazon_url(self.s3_bucket, learned_regions.get(self.s3_bucket, self.region))
