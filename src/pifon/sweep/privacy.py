"""Keeping patients' names out of a sweep's records.

Hydra stores a sweep's overrides as typed, and a scan's folder is often named after a patient.
"""

from pathlib import Path

import yaml

from pifon.io.atomic import write_atomically

_KEPT = "launcher", "sweeper"  # the other keys of the `hydra` block repeat overrides and paths


def hide_input_names(folder: Path) -> None:
    """Take the names of the user's files out of a sweep's multirun.yaml, if it has any.

    Each job's run.json keeps its own inputs, except for folders of DICOM files.
    """
    path = folder / "multirun.yaml"
    try:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, yaml.YAMLError):  # a second command may be writing it
        return
    if not config or "phantom" not in config:  # another job has done it
        return
    typed = config["hydra"]["overrides"]["task"]
    sweeps_files = any(word.startswith("phantom=") and "file" in word for word in typed)
    if not (sweeps_files or config["phantom"].get("kind") == "file"):
        return
    kept = {key: value for key, value in config.items() if key not in ("phantom", "output_dir")}
    kept["hydra"] = {key: config["hydra"][key] for key in _KEPT}
    kept["hydra"]["sweeper"].pop("params", None)
    kept["hydra"]["launcher"].pop("submitit_folder", None)
    kept["logger"] = {k: v for k, v in config["logger"].items() if k not in ("group", "run_name")}
    note = "# The scan's options are left out, since paths may name a patient. See each run.json.\n"
    write_atomically(path, note + yaml.safe_dump(kept, sort_keys=False, allow_unicode=True))
