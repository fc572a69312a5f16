"""checkpoints/last.ckpt: tensors and plain values, which `torch.load(weights_only=True)` reads."""

import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

from pifon.data.errors import InputError
from pifon.io.atomic import write_atomically
from pifon.io.result import check_version

FORMAT_VERSION = 4  # docs/architecture.md says what the earlier ones lack


def save_checkpoint(state: dict[str, Any], path: Path) -> None:
    """Write a method's state to a checkpoint, together with the format's version."""
    import torch

    buffer = BytesIO()
    torch.save(state | {"format_version": FORMAT_VERSION}, buffer)
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint onto the CPU, and refuse it if it is damaged or of a later format."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:  # PyTorch itself does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        state = torch.load(path, map_location="cpu", weights_only=True)
        version = state.pop("format_version")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except Exception as error:  # damage surfaces as almost any error of the unpickler
        raise InputError(
            f"The checkpoint {path} is damaged ({str(error).splitlines()[0]}). Delete it, and the "
            "same command starts afresh."
        ) from None
    check_version(version, FORMAT_VERSION, path)
    return state
