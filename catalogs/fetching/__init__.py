"""Download a region of a survey from a TAP service."""

from catalogs.fetching.download import Download, fetch, plan_downloads

__all__ = ["Download", "fetch", "plan_downloads"]
