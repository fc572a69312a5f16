"""The command `pifon bids`, which reconstructs or summarizes a whole study."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from pifon.data.errors import InputError, PifonError
from pifon.data.terminal import say
from pifon.report.summary import print_facts
from pifon.study.derivatives import check_folder, describe
from pifon.study.group import summarize_study
from pifon.study.layout import is_ours, read_filters
from pifon.study.participants import Study
from pifon.study.spaces import space_label
from pifon.study.visits import Visit, find_visits


def execute(arguments: Namespace) -> None:
    """Find the dataset's visits, and then list, reconstruct or summarize them."""
    filters = read_filters(arguments.bids_filter_file) if arguments.bids_filter_file else {}
    folders = arguments.derivatives and [Path(folder) for folder in arguments.derivatives]
    visits = find_visits(arguments.dataset, folders, filters)
    visits = _chosen(visits, "subject", "sub-", arguments.participant_label)
    visits = _chosen(visits, "session", "ses-", arguments.session_label)
    check_folder(arguments.out, arguments.dataset)
    absent = "there is no image with part-phase, apart from any in fmap/, func/ or dwi/"
    print_facts([("Passed over", f"{v.name}: {absent}") for v in visits if not v.has_phase])
    if not (visits := [visit for visit in visits if visit.has_phase]):
        raise InputError(f"There is nothing to reconstruct: {absent}.")
    print_facts([("Found", f"{len(visits)} visits with a phase")])
    if arguments.level == "participant":
        print_facts([], tuple(f"{v.name}: {text}" for v in visits for text in v.warnings))
    if arguments.dry_run:
        _show(visits)
    elif arguments.level == "participant":
        _reconstruct(visits, arguments)
    else:
        _summarize(visits, arguments)


def _chosen(visits: list[Visit], entity: str, prefix: str, labels: list[str] | None) -> list[Visit]:
    """Keep the visits whose subject or session is among `labels`, or all if none is given."""
    wanted = {label.removeprefix(prefix) for label in labels or ()}
    if absent := wanted - {getattr(visit, entity) for visit in visits}:
        raise InputError(f"The dataset has no {', '.join(prefix + a for a in sorted(absent))}.")
    return [visit for visit in visits if not wanted or getattr(visit, entity) in wanted]


def _show(visits: list[Visit]) -> None:
    """Print the files that each visit would use, for --dry-run."""
    for visit in visits:
        say(visit.name)
        files = [
            (f"  {option.replace('magnitude', 'b1_map')}", path)
            for option, paths in visit.options.items()
            for path in np.ravel(paths)
        ]
        print_facts([("  problem", visit.problem)] if visit.problem else files)


def _reconstruct(visits: list[Visit], arguments: Namespace) -> None:
    """Map each visit that has no result, and raise an error at the end if any has failed."""
    overrides = [f"variant={arguments.variant}", f"overwrite={arguments.overwrite}"]
    by_name = {visit.name: visit for visit in visits}
    dataset, out = arguments.dataset.absolute(), arguments.out.absolute()
    spaces = [space_label(space) for space in arguments.output_spaces]
    earlier, failed, refused = Study(
        dataset, out, by_name, overrides + arguments.overrides, spaces
    ).run()
    facts = [("Failed", f"{name}: {reason}") for name, reason in failed.items()]
    facts += [("Refused", f"{name}: {reason}") for name, reason in refused.items()]
    finished = f"{len(visits) - len(facts)} of {len(visits)} visits"
    finished += f", {len(earlier)} of them in an earlier run" if earlier else ""
    print_facts([*facts, ("Finished", finished), ("Derivatives", str(arguments.out))])
    if failed:
        raise PifonError("Not every visit has a result. The same command runs the rest.")
    if refused:
        raise PifonError("Some visits keep an earlier result. --overwrite replaces it.")


def _summarize(visits: list[Visit], arguments: Namespace) -> None:
    """Write the study's table, page and methods, and print the visits that need a look."""
    if not is_ours(arguments.out):
        raise InputError(f"{arguments.out} holds no study. Run the level `participant` first.")
    dataset, out = arguments.dataset.absolute(), arguments.out.absolute()
    describe(out, dataset)
    entries, problems = summarize_study(visits, out, dataset)
    print_facts([], tuple(problems))
    for entry in entries:
        said = [entry.failure] if entry.failure else entry.flags
        if entry.shares_flags and not said:
            said = ["it has the warnings that every visit has"]
        print_facts([(entry.status.capitalize(), f"{entry.visit.name}: {text}") for text in said])
    names = {"Table": "group.tsv", "Page": "group.html", "Methods": "methods.md"}
    print_facts([(title, str(arguments.out / name)) for title, name in names.items()])
