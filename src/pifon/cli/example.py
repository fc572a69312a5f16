"""`pifon example`."""

from argparse import Namespace

from pifon.data.errors import InputError
from pifon.report.summary import print_facts
from pifon.simulate.example import write_example


def execute(arguments: Namespace) -> None:
    """Write the tutorial's simulated examination into a new or empty folder."""
    folder = arguments.folder
    if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
        raise InputError(f"{folder} already holds files. Name a new or an empty folder.")
    write_example(folder)
    print_facts([("One scan", str(folder / "nifti")), ("A study", str(folder / "bids"))])
