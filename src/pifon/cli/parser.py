"""The `pifon` command. Only options are declared here, so that `--help` imports nothing heavy."""

import os
import re
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from pifon import __version__
from pifon.data.errors import exit_with_message
from pifon.data.process import collect_seldom, share_one_heap, spin_briefly
from pifon.data.terminal import spell_out_unprintable
from pifon.io.options import SCAN_FIELDS, metavar_of


def _argument(field: FieldInfo) -> dict[str, Any]:
    """Say how argparse takes a scan's option. `ScanOptions` converts and checks the words."""
    if field.annotation is bool:
        return {"action": "store_const", "const": True}
    annotation: Any = field.annotation
    schema = TypeAdapter(annotation).json_schema()
    forms = schema.get("anyOf", [schema])
    return {
        "metavar": metavar_of(field),
        "choices": forms[0].get("enum"),
        "type": float if [form["type"] for form in forms] == ["number", "null"] else str,
        "nargs": "+" if any(form["type"] == "array" for form in forms) else None,
    }


def _reconstruct(parser: ArgumentParser) -> None:
    formats = (
        "Give each as FILE or FILE:/dataset, in NIfTI, FreeSurfer, HDF5, MATLAB, .npy or .npz; "
    )
    formats += "or FOLDER:/series, in DICOM."
    files = parser.add_argument_group("files", formats)
    others = parser.add_argument_group("how to read the files")
    for name, field in SCAN_FIELDS.items():
        group = files if metavar_of(field) == "FILE" else others
        group.add_argument(
            "--" + name.replace("_", "-"), help=field.description, **_argument(field)
        )

    run = parser.add_argument_group("the run").add_argument
    run("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    variants = "auto (default), simplified, generalized, solved, helmholtz or convection_reaction"
    run("--variant", default="auto", help=variants)
    run(
        "--seed",
        type=int,
        default=0,
        help="the random seed of the networks, and of any added noise",
    )
    run("--mat", action="store_true", help="also write result.mat, with `cond` and `perm`")
    run("--overwrite", action="store_true", help="replace what another run left in the folder")
    run(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="settings, such as variant.permittivity=78",
    )


def _evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, help="a run's folder, or its result.h5")
    add(
        "--labels", metavar="FILE", help="a segmentation. The default is the run's own, or its mask"
    )
    add(
        "--no-move",
        action="store_true",
        help="do not move the labels as the run moved its anatomical image",
    )
    add("--conductivity", metavar="FILE", help="the true conductivity in S/m")
    add("--permittivity", metavar="FILE", help="the true relative permittivity")
    add("--tissues", metavar="CSV", help="the truth as a table: label, permittivity, conductivity")
    add(
        "--out",
        type=Path,
        metavar="CSV",
        help="the table's file. The default is evaluation.csv in the result",
    )


def _predict(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a finished run's folder")
    grid = parser.add_mutually_exclusive_group(required=True).add_argument
    grid(
        "--voxel-size",
        type=float,
        nargs="+",
        metavar="MM",
        help="the new voxel size in mm: one number, or three for x, y and z",
    )
    grid("--like", metavar="FILE", help="write the maps on the grid of this NIfTI image")
    unmoved = "keep the maps where the scan lies, and do not undo the run's registration"
    parser.add_argument("--no-move", action="store_true", help=unmoved)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for the results"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier prediction")


def _compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("first", type=Path, metavar="A", help="the earlier result's folder")
    add(
        "second", type=Path, metavar="B", help="the later result's folder. Each change is B minus A"
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace an earlier comparison")


def _plot(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, help="a run's folder to draw its map, or a study's to plot its values")
    add("--out", type=Path, required=True, metavar="FILE", help="a .pdf, .svg or .png file")
    add("--quantity", help="conductivity (default), permittivity, either with _sd, or departure")
    add(
        "--region",
        metavar="NAME",
        help="draw three planes through the region with this name or number",
    )
    add(
        "--at",
        type=float,
        nargs=3,
        metavar="MM",
        help="draw three planes through this point: x, y and z in mm",
    )
    add(
        "--slices",
        type=float,
        nargs="+",
        metavar="MM",
        help="draw parallel slices at these positions in mm",
    )
    add(
        "--plane",
        choices=["axial", "coronal", "sagittal"],
        help="the orientation of --slices. The default is axial",
    )
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the colour bar's ends")
    add("--opacity", type=float, help="the map's opacity over the anatomy, from 0 to 1")
    hidden = "do not outline the regions"
    add("--no-outlines", dest="outlines", action="store_const", const=False, help=hidden)


def _example(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a new folder for the files")


def _summarize(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="a sweep's output_dir, or any folder of runs")


def _bids(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("dataset", type=Path, help="a BIDS dataset")
    add("out", type=Path, help="the folder for the derivatives")
    add("level", choices=["participant", "group"], help="map each visit, or summarize all")
    for label, whose in (("participant", "subjects"), ("session", "visits")):
        flags = f"--{label}-label", f"--{label}_label"
        add(*flags, nargs="+", metavar="LABEL", help=f"only these {whose}")
    folders = "folders of masks and segmentations; default: all in the dataset's derivatives/"
    add("--derivatives", nargs="*", metavar="DIR", help=folders)
    add(
        "--bids-filter-file",
        type=Path,
        metavar="JSON",
        help="a JSON file with the BIDS entities that choose between files",
    )
    spaces = "also write the maps on the T1w, or in these templates, as fMRIPrep names them"
    add("--output-spaces", nargs="+", default=[], metavar="SPACE", help=spaces)
    add("--dry-run", action="store_true", help="show which files would be used")
    add("--variant", default="auto", help="the method, as in pifon reconstruct")
    add("--overwrite", action="store_true", help="redo finished visits too")
    parser.epilog = "Add overrides as key=value, such as hydra/launcher=slurm."
    parser.set_defaults(overrides=[])


# Each runs as `execute` in the module of its name in `pifon.cli`.
_COMMANDS = {
    "example": (_example, "write a small simulated examination, for the tutorial"),
    "reconstruct": (_reconstruct, "map the electrical properties of a scan"),
    "bids": (_bids, "map every subject of a BIDS dataset, or summarize them"),
    "evaluate": (_evaluate, "tabulate a result by tissue, as the MR-EPT guideline asks"),
    "compare": (_compare, "give the change between two results of one person"),
    "plot": (_plot, "draw a figure for a paper"),
    "predict": (_predict, "sample a finished run on another grid"),
    "summarize": (_summarize, "tabulate and plot the runs of a sweep, finished or not"),
}


def _is_value(word: str) -> bool:
    """Tell an option's value from a key=value override. A file's name may hold "=" too."""
    return not re.match(r"[+~]*[\w./@]+=", word) or os.path.lexists(word.split(":")[0])


def main(argv: Sequence[str] | None = None) -> None:
    """Run the `pifon` command with these arguments, or with those of the process."""
    if argv is None:
        collect_seldom()
        share_one_heap()
        spin_briefly()
    spell_out_unprintable()
    parser = ArgumentParser("pifon", description="Electrical properties from MRI B1+ data.")
    parser.add_argument("--version", action="version", version=f"pifon {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (declare, purpose) in _COMMANDS.items():
        declare(commands.add_parser(name, help=purpose, description=purpose))

    arguments, rest = parser.parse_known_args(argv)
    if "overrides" in arguments:
        # Overrides may stand between options, or right after the values of one that takes several.
        words = []
        for name, values in list(vars(arguments).items()):
            if isinstance(values, list) and values and name != "overrides":
                count = 1 + sum(1 for _ in takewhile(_is_value, values[1:]))
                words += values[count:]
                is_single = count == 1 and name in SCAN_FIELDS
                setattr(arguments, name, values[0] if is_single else values[:count])
        rest += words
        stray = [word for word in rest if "=" in word and not word.startswith("-")]
        arguments.overrides += stray
        rest = [word for word in rest if word not in stray]
    if rest:
        commands.choices[arguments.command].error(f"unrecognized arguments: {' '.join(rest)}")
    with exit_with_message():
        import_module(f"pifon.cli.{arguments.command}").execute(arguments)
