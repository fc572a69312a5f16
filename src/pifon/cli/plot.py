"""`pifon plot`."""

from argparse import Namespace

from pifon.data.errors import InputError
from pifon.data.options import parse
from pifon.io.result import read_result
from pifon.report.plot import Choices, map_figure, save_figure
from pifon.report.summary import print_facts
from pifon.study.group import study_figure
from pifon.study.layout import is_ours


def execute(arguments: Namespace) -> None:
    """Draw a result or a study, and save the figure."""
    given = {
        k: v for k, v in vars(arguments).items() if k in Choices.model_fields and v is not None
    }
    if not is_ours(arguments.result):
        figure = map_figure(read_result(arguments.result).maps, parse(Choices, given, "--"))
    elif given:
        raise InputError(f"--{min(given)} is for one result. Name a folder in the study's runs/.")
    else:
        figure = study_figure(arguments.result)
    save_figure(figure, arguments.out)
    print_facts([("Figure", str(arguments.out))])
