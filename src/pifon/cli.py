"""The `pifon` command. Heavy imports wait until a subcommand runs."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from pifon import __version__
from pifon.errors import InputError, exit_with_message

_SCAN = ("b1", "magnitude", "phase", "mask", "labels", "reference", "phase_kind", "phase_units")
_SCAN += ("conjugate", "frequency", "field_strength", "voxel_size", "axes")


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("files", "Each is FILE, or FILE:/dataset.").add_argument
    files("--b1", metavar="FILE", help="complex B1+, with the transmit phase")
    files("--magnitude", metavar="FILE", help="|B1+| in any scale")
    files("--phase", metavar="FILE", help="the phase, wrapped or not")
    files("--mask", metavar="FILE", help="the body; without it, where there is a signal")

    scan = parser.add_argument_group("what the files may not say").add_argument
    scan("--phase-kind", choices=["transceive", "transmit"], help="default for --phase: transceive")
    scan("--frequency", type=float, metavar="HZ", help="such as 128e6")
    scan("--field-strength", type=float, metavar="T", help="in place of --frequency")
    scan("--voxel-size", type=float, nargs="+", metavar="MM", help="one side, or those along x y z")
    scan("--axes", help="the order of the array's axes, such as xyz or zyx")

    run = parser.add_argument_group("the run").add_argument
    run("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    run("--variant", default="auto", help="auto (default), simplified or generalized")
    run("--seed", type=int, default=0)
    run("--overwrite", action="store_true", help="replace what another run left in the folder")
    run("overrides", nargs="*", metavar="key=value", help="such as schedule.steps=6000")
    parser.set_defaults(command=_reconstruct)


def _reconstruct(arguments: argparse.Namespace) -> None:
    from pifon.config import compose
    from pifon.pipeline import run
    from pifon.run.folder import is_finished

    base = ["phantom=file", "logger=none", f"variant={arguments.variant}", f"seed={arguments.seed}"]
    config = compose([*base, f"overwrite={arguments.overwrite}", *arguments.overrides])
    # Paths join after Hydra has done its work, since its grammar would alter them.
    given = {key: value for key in _SCAN if (value := getattr(arguments, key, None)) is not None}
    update = {"phantom": config.phantom | given, "output_dir": str(arguments.out)}
    if arguments.out.is_dir() and is_finished(arguments.out) and not config.overwrite:
        raise InputError(
            f"{arguments.out} holds a finished result. Choose another --out, or add --overwrite."
        )
    run(config.model_copy(update=update), arguments.out)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="pifon", description="Conductivity and permittivity maps from MRI B1+ data."
    )
    parser.add_argument("--version", action="version", version=f"pifon {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_arguments, purpose in [
        ("reconstruct", _add_reconstruct, "map the electrical properties of a scan"),
    ]:
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    arguments = parser.parse_args(argv)
    with exit_with_message():
        arguments.command(arguments)
