"""The small JSON files that describe a run or a sweep. Each has a `format_version`."""

import json
from pathlib import Path
from typing import Any

from pifon.data.errors import InputError
from pifon.io.result import check_version


def read_json_record(path: Path, newest: int) -> dict[str, Any]:
    """Read a JSON record whose format is `newest` or older. A missing file gives an empty dict."""
    try:
        record: dict[str, Any] = json.loads(path.read_text())
        version = int(record["format_version"])
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, or was not written by pifon. Choose another folder."
        ) from None
    check_version(version, newest, path)
    return record
