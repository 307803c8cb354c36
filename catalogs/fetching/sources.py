"""Find the servers that a survey's stars may come from, and judge how much may be asked of them."""

import os
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.urls import is_url, public_url
from catalogs.regions.region import Region
from catalogs.remote.address import Address
from catalogs.surveys.profile import Profile

Protocol = Literal["parquet", "tap"]
PROTOCOLS: tuple[Protocol, ...] = ("parquet", "tap")

# A region with more of the sky than this counts as a whole survey: all of SDSS covers a third.
_LARGEST_REGION_SHARE = 0.25
_SAMPLE_POINTS = 4000
_GOLDEN_ANGLE_DEG = 137.50776405
_LOOKS_LIKE: dict[Protocol, re.Pattern[str]] = {
    "tap": re.compile(r"^http.*/(tap|sync)/?$", re.IGNORECASE),
    "parquet": re.compile(r"^s3:|/hats(/|$)|\.(parquet|parq|pq)$", re.IGNORECASE),
}


@dataclass(frozen=True)
class Origin:
    """A server that has a survey. `regions_only` means that its owners ask users not to download whole catalogs."""

    protocol: Protocol
    url: str
    regions_only: bool


def variable_name(profile: Profile, protocol: Protocol) -> str:
    """The environment variable that replaces one of a profile's servers."""
    return re.sub(r"\W", "_", f"SKY_INDEXER_{protocol}_{profile.name}", flags=re.ASCII).upper()


def origins_of(profile: Profile, url: str | None = None, protocols: tuple[Protocol, ...] = PROTOCOLS) -> list[Origin]:
    """The servers that may be asked: the one at `url`, or else those that the environment names, or else the profile's.

    So a user who names a server is never sent to another.
    """
    hosts = {"parquet": profile.parquet, "tap": profile.archive}
    own = [(protocol, host.url) for protocol in protocols if (host := hosts[protocol])]
    variables = {protocol: os.environ.get(variable_name(profile, protocol)) for protocol in PROTOCOLS}
    named = [(protocol, str(variables[protocol])) for protocol in protocols if variables[protocol]]
    if url:
        named = [_told_apart(url, protocols, own[0][0] if own else protocols[0])]
    elif not named and any(variables.values()):
        raise InputError(
            f"{variable_name(profile, 'parquet')} names the only server to ask for {profile.name}, but this needs a "
            "TAP service",
            Message("give one with {}, or unset that variable", Option("url")),
        )
    choices = named or own
    if not choices or [protocol for protocol, _ in choices] == ["tap"]:
        profile.required_archive()
    for _, address in choices:
        if not is_url(address):
            raise InputError(f"{address!r} is not the address of a server", "give one that starts with https://")
    careful = {_host_name(host.url) for host in hosts.values() if host and host.regions_only}
    return [Origin(protocol, address, regions_only=_host_name(address) in careful) for protocol, address in choices]


def _told_apart(url: str, protocols: tuple[Protocol, ...], usual: Protocol) -> tuple[Protocol, str]:
    """The protocol that a prefix such as tap+ names, or else that the URL looks like, or else the usual one."""
    for protocol in protocols:
        if url.startswith(f"{protocol}+"):
            return protocol, url.removeprefix(f"{protocol}+")
    return next((it for it in protocols if _LOOKS_LIKE[it].search(public_url(url))), usual), url


def _host_name(url: str) -> str:
    return Address.of(url).public.split("/")[2].lower()


def is_whole_survey(region: Region | None) -> bool:
    """Whether a region is so large that its download is as good as that of a whole survey."""
    if region is None:
        return True
    steps = np.arange(_SAMPLE_POINTS) + 0.5  # along a spiral that covers the sky evenly
    dec_deg = np.degrees(np.arcsin(2 * steps / _SAMPLE_POINTS - 1))
    return bool(region.contains(steps * _GOLDEN_ANGLE_DEG % 360, dec_deg).mean() > _LARGEST_REGION_SHARE)


def whole_survey_objection(profile: Profile, origin: Origin) -> InputError:
    """What to tell someone who asks a server for all that its owners want to give only in parts."""
    return InputError(
        f"the owners of {_host_name(origin.url)} ask users not to download whole catalogs such as {profile.name}",
        Message("give a region with {}, or build from the survey's bulk files", Option("region")),
    )
