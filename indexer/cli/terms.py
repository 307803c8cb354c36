"""The library's options as the command line calls them."""

from catalogs.base.messages import Option


def flag_terms(option: Option) -> str:
    flag = "--" + option.keyword.replace("_", "-")
    return flag if option.value is None or option.value is True else f"{flag} {option.value}"
