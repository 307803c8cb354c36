"""Print the library's notices and results, with the options that they name as flags."""

import json
import sys
from collections.abc import Iterable
from typing import Any

from catalogs.base.messages import Terms, worded
from indexer.cli.terms import flag_terms


def print_notices(texts: Iterable[str], label: str = "notice", terms: Terms = flag_terms) -> None:
    for text in texts:
        print(f"{label}: {worded(text, terms)}", file=sys.stderr)


def _in_flags(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _in_flags(value) for key, value in data.items()}
    return list(map(_in_flags, data)) if isinstance(data, list) else worded(data, flag_terms)


def print_json(data: Any) -> None:
    print(json.dumps(_in_flags(data)), flush=True)
