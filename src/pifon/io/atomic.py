"""Atomic writes: a reader finds either the old file or the new file, and never a partial file."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from pifon.data.errors import StorageError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` with `content` once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Could not write {path}: {error.strerror}. Earlier files are unharmed; make room or "
            "choose another folder, and run the command again."
        ) from None


def write_json(path: Path, values: dict[str, Any]) -> None:
    """Write a dictionary to a JSON file, atomically."""
    write_atomically(path, json.dumps(values, indent=2) + "\n")
