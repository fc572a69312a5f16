"""`pifon summarize`."""

from argparse import Namespace

from pifon.sweep.summary import summarize


def execute(arguments: Namespace) -> None:
    """Tabulate and plot the runs in a sweep's folder."""
    summarize(arguments.folder)
