"""Simulated fields, kept in the user's cache folder under a hash of all that they depend on."""

import hashlib
import os
import sys
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_dir

from pifon.data.errors import StorageError
from pifon.io.atomic import write_atomically
from pifon.simulate.sources import Source

FORMAT_VERSION = 1  # part of the key: raise it when the solver's answers change


def cached_fields(
    eps_c: np.ndarray, spacing: np.ndarray, frequency: float, source: Source
) -> dict[str, np.ndarray]:
    """Return the result of `solver.solve_fields`, from the cache if it is there.

    The fields are computed only once, even when several jobs ask for them at the same time.
    """
    key = repr((FORMAT_VERSION, eps_c.shape, spacing.tolist(), frequency, source.model_dump()))
    folder = Path(os.environ.get("PIFON_CACHE_DIR") or user_cache_dir("pifon"))
    path = folder / f"{hashlib.sha256(key.encode() + eps_c.tobytes()).hexdigest()[:32]}.npz"
    if fields := _read(path):
        return fields

    from pifon.simulate.solver import solve_fields  # PyTorch takes longer to import than the read

    lock = FileLock(path.with_suffix(".lock"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        raise StorageError(
            f"The cache {folder} cannot be used: {error.strerror}. Set PIFON_CACHE_DIR."
        ) from None
    try:
        if not (fields := _read(path)):  # unless another job simulated it while this one waited
            fields = solve_fields(eps_c, spacing, frequency, source)
            _write(path, fields)
        return fields
    finally:
        lock.release()


def _read(path: Path) -> dict[str, np.ndarray]:
    """Read the stored fields. Return an empty dictionary if the file is absent or damaged."""
    try:
        with np.load(path) as stored:
            return {name: stored[name] for name in ("b1plus", "b1minus", "bz")}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}


def _write(path: Path, fields: dict[str, np.ndarray]) -> None:
    buffer = BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=FORMAT_VERSION, **fields)
    try:
        write_atomically(path, buffer.getvalue())
    except StorageError as error:
        print(f"Warning: the field is not cached. {error}", file=sys.stderr)
