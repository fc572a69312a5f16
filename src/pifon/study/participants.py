"""The visits of a BIDS dataset as the jobs of a sweep, so that any launcher can run them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import Timeout
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from pifon.data.errors import InputError, PifonError, listed
from pifon.report.summary import print_facts
from pifon.run.config import Config, compose
from pifon.run.folder import FORMAT_VERSION, RECORD, is_finished, read_record
from pifon.run.identity import began_with, has_same_method, is_unchanged
from pifon.study import derivatives
from pifon.study.derivatives import failure_of, lock_of, run_of
from pifon.study.visits import Visit
from pifon.sweep import records
from pifon.sweep.launch import launch, run_job

_KEPT = (
    "It keeps its result, which has a different configuration or input. To replace that, add "
    "--overwrite."
)
_SIDE_BY_SIDE = 64  # jobs that Hydra prepares at once for the local launcher


class Outcome(NamedTuple):
    """Which visits were finished earlier, which failed, and which kept an earlier result."""

    earlier: list[str]  # the visits that were done before
    failed: dict[str, str]  # by visit, the reason
    refused: dict[str, str]  # the same, for those whose result is left as it was


@dataclass(frozen=True)
class Study:
    """The visits that one `pifon bids` command reconstructs, with its folders and overrides."""

    dataset: Path
    out: Path
    visits: dict[str, Visit]  # by name
    overrides: Sequence[str]
    spaces: Sequence[str] = ()
    # When each visit's run.json was last written, before this command did anything.
    _written: dict[str, int | None] = field(default_factory=dict)

    @property
    def _base(self) -> list[str]:
        return ["phantom=file", "logger=none", *self.overrides]

    def run(self) -> Outcome:
        """Reconstruct and export what is missing. Another command may share the work."""
        config = compose(self._base)
        self._written.update({name: self._written_at(v) for name, v in self.visits.items()})
        finished = self._finished_records()
        self._check_mixing(finished, config)
        derivatives.describe(self.out, self.dataset)

        earlier, waiting, refused = [], [], {}
        for name, visit in self.visits.items():
            record = None if config.overwrite else finished.get(name)
            if visit.problem and name in finished:
                refused[name] = f"It keeps its result. {visit.problem}"
            elif visit.problem:
                records.write_job(run_of(visit, self.out), {"phantom.subject": name}, visit.problem)
            elif record and not has_same_method(record, config):
                refused[name] = _KEPT
            elif record and self._is_done(visit, record, config):
                earlier.append(name)
            else:
                waiting.append(name)
        print_facts([("To do", f"{len(waiting)} of {len(self.visits)} visits")])
        self._launch(waiting)
        self._launch([name for name in waiting if self._waited_in_vain(self.visits[name])])

        failed = {}
        for name, visit in self.visits.items():
            if failure := name not in refused and failure_of(visit, self.out):
                failed[name] = failure
            elif name in waiting and not self._was_redone(visit, config):
                refused[name] = _KEPT
            elif name not in refused:
                try:
                    with lock_of(visit, self.out):
                        derivatives.export(visit, self.out, self.dataset, self.spaces)
                except PifonError as error:
                    failed[name] = str(error)
        return Outcome(earlier, failed, refused)

    def _finished_records(self) -> dict[str, dict[str, Any]]:
        """Read the run.json of each finished visit of the study, whether it is selected or not."""
        found = {}
        for path in sorted(self.out.glob(f"{derivatives.RUNS}/sub-*/{RECORD}")):
            with suppress(InputError):  # its job will say what is wrong
                if is_finished(path.parent):
                    found[path.parent.name] = read_record(path.parent)
        return found

    def _check_mixing(self, finished: dict[str, dict[str, Any]], config: Config) -> None:
        """Refuse to change the variant of finished visits, and warn if a study mixes settings."""
        kept = {k: v for k, v in finished.items() if not (config.overwrite and k in self.visits)}
        variants = {name: each["configuration"]["variant"]["name"] for name, each in kept.items()}
        others = [name for name in kept if variants[name] != config.variant["name"]]
        if in_the_way := [name for name in others if name in self.visits]:
            used = ", ".join(sorted({variants[name] for name in in_the_way}))
            print_facts([("Refused", f"{listed(in_the_way)}: {_KEPT}")])
            raise PifonError(
                f"This study was made with --variant {used}, so nothing was changed. Use that "
                "variant, name another folder, or add --overwrite."
            )
        mixed = {
            "another variant or other settings": [
                name
                for name in kept.keys() - self.visits.keys()
                if not has_same_method(kept[name], config)
            ],
            "an earlier release": [
                name for name in kept if began_with(kept[name]) < FORMAT_VERSION
            ],
        }
        warnings = [
            f"{listed(sorted(names))} came from {cause}, which can be mistaken for a difference "
            "between visits. To treat all visits alike, run the whole study with --overwrite."
            for cause, names in mixed.items()
            if names
        ]
        print_facts([], tuple(warnings))

    def _written_at(self, visit: Visit) -> int | None:
        path = run_of(visit, self.out) / RECORD
        return path.stat().st_mtime_ns if path.exists() else None

    def _is_done(self, visit: Visit, record: dict[str, Any], config: Config) -> bool:
        """Tell whether a visit's finished run matches its current files and configuration."""
        try:
            is_current = is_unchanged(record, run_of(visit, self.out) / RECORD, _of(visit, config))
        except InputError:  # the job will say what is wrong
            return False
        return is_current and not failure_of(visit, self.out)

    def _was_redone(self, visit: Visit, config: Config) -> bool:
        """Tell whether any command has finished or confirmed the visit since this one began."""
        run = run_of(visit, self.out)
        if self._written_at(visit) == self._written[visit.name] or failure_of(visit, self.out):
            return False
        return has_same_method(read_record(run), config)

    def _waited_in_vain(self, visit: Visit) -> bool:
        """Wait for another command that works on the visit, and tell whether it did not finish."""
        with suppress(Timeout), lock_of(visit, self.out).acquire(timeout=0):
            return False
        print_facts([("Waiting", f"another command is working on {visit.name}")])
        with lock_of(visit, self.out):
            return not is_finished(run_of(visit, self.out))

    def _launch(self, names: list[str]) -> None:
        """Run the named visits as the jobs of a Hydra multirun."""
        if not names:
            return
        subjects = ",".join(f"'{name}'" for name in names)
        sweep = [f"phantom.subject=choice({subjects})", "hydra.sweep.subdir=${phantom.subject}"]
        sweep.append("hydra/hydra_logging=disabled")  # it would print each job's overrides
        # Hydra composes each job of a batch before it starts the first. A cluster gets all at once.
        launcher = next((w for w in self.overrides if w.startswith("hydra/launcher=")), "=basic")
        if size := {"basic": 1, "local": _SIDE_BY_SIDE}.get(launcher.partition("=")[2]):
            sweep.append(f"hydra.sweeper.max_batch_size={size}")
        launch(self._job, ["--multirun", *self._base, *sweep], self.out / derivatives.RUNS)

    def _job(self, composed: DictConfig) -> None:
        """Reconstruct and export one visit, unless another command is doing so or has done so."""
        visit = self.visits[composed.phantom.subject]
        run = run_of(visit, self.out)
        with suppress(Timeout), lock_of(visit, self.out).acquire(timeout=0):
            if self._written_at(visit) != self._written[visit.name] and not failure_of(
                visit, self.out
            ):
                return  # another command has just done it
            place = f"{list(self.visits).index(visit.name) + 1} of {len(self.visits)}"
            print_facts([("Visit", f"{visit.name} ({place})")])
            keeps_result = not composed.overwrite and (run / "result.h5").exists()
            run_job(
                composed,
                HydraConfig.get(),  # type: ignore[arg-type]
                adjust=lambda config: _of(visit, config),
                finish=lambda: self._export_for_now(visit),
                records_failure=not keeps_result,
            )

    def _export_for_now(self, visit: Visit) -> None:
        """Export a visit as soon as its run ends. Any problem is reported later, by `run`."""
        with suppress(InputError):
            derivatives.export(visit, self.out, self.dataset, self.spaces)


def _of(visit: Visit, config: Config) -> Config:
    """Add a visit's files to the configuration.

    The paths are added after Hydra has composed it, since Hydra's grammar would alter them.
    """
    phantom = config.phantom | visit.options | {"subject": visit.name}
    return config.model_copy(update={"phantom": phantom})
