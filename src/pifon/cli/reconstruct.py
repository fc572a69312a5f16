"""`pifon reconstruct`."""

from argparse import Namespace
from typing import Any

from pifon.data.errors import InputError
from pifon.data.options import parse
from pifon.data.process import importing_meanwhile
from pifon.io.archive import is_archive
from pifon.io.options import SCAN_FIELDS, ScanOptions
from pifon.io.volume import opened, split_address


def execute(arguments: Namespace) -> None:
    """Check the files' headers, then reconstruct the scan and write its folder."""
    given = {k: v for k, v in vars(arguments).items() if k in SCAN_FIELDS and v is not None}
    for address in parse(ScanOptions, given, "phantom.").addresses:
        if (path := split_address(address)[0]).is_file() and not is_archive(path):
            with opened(address):  # its header alone
                pass
    _run(arguments, given)


def _run(arguments: Namespace, given: dict[str, Any]) -> None:
    """Compose the configuration with the scan's `given` options, and run it."""
    # Imported here, so that a bad file is refused without waiting for Hydra and SciPy.
    from pifon.run.config import compose_for_scan
    from pifon.run.folder import is_finished
    from pifon.run.pipeline import run

    overrides = ["save_mat=true", *arguments.overrides] if arguments.mat else arguments.overrides
    config = compose_for_scan(arguments.variant, arguments.seed, arguments.overwrite, overrides)
    if arguments.out.is_dir() and is_finished(arguments.out) and not config.overwrite:
        raise InputError(
            f"{arguments.out} holds a finished result. Choose another --out, or add --overwrite."
        )
    # Paths join after Hydra has done its work, since its grammar would alter them.
    update = {"phantom": config.phantom | given, "output_dir": str(arguments.out)}
    # The registration of an anatomical image leaves a core idle.
    with importing_meanwhile(["torch"] if "reference" in given else []):
        run(config.model_copy(update=update), arguments.out)
