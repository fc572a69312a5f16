"""Composing the Hydra configuration into plain, checked dictionaries."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, cast

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import Field, NonNegativeInt

from pifon.data.errors import InputError
from pifon.data.options import Options, parse
from pifon.io.images import is_folder
from pifon.io.options import SCAN_FIELDS, ScanOptions

_NAMES = {"group", "run_name"}  # the logger's keys that may hold a folder's name
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries a copy of the checkout's conf/.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"

ConfigStore.instance().store("scan_options", {k: field.default for k, field in SCAN_FIELDS.items()})


class Config(Options):
    """The whole configuration. Each block is checked by the code that uses it."""

    format_version: Literal[1]
    seed: NonNegativeInt
    output_dir: Any
    overwrite: bool
    save_mat: bool
    phantom: dict[str, Any]
    noise: dict[str, Any]
    variant: dict[str, Any]
    network: dict[str, Any]
    schedule: dict[str, Any]
    trainer: dict[str, Any]
    logger: dict[str, Any]
    optimizer: dict[str, Any] = Field(default_factory=dict)
    scheduler: dict[str, Any] = Field(default_factory=dict)
    callbacks: dict[str, Any] = Field(default_factory=dict)
    objective: str | None = None

    def phantom_options(self) -> dict[str, Any]:
        """Return the `phantom` block, without the keys that only steer the configuration."""
        steering = ("kind", "snr", "paper", "published", "subject", "channels")
        return {key: value for key, value in self.phantom.items() if key not in steering}

    def scan_options(self) -> ScanOptions:
        """Check the `phantom` block of `phantom=file`, and return it as the scan's options."""
        return parse(ScanOptions, self.phantom_options(), "phantom.")

    def without_dicom_paths(self) -> "Config":
        """Return a copy without the paths of DICOM folders, which is safe to store and show.

        A folder of DICOM files is often named after a patient.
        """
        addresses = self.scan_options().addresses if self.phantom.get("kind") == "file" else []
        folders = [address for address in addresses if is_folder(address)]

        def hidden(value: Any) -> Any:
            if isinstance(value, list):
                return [hidden(each) for each in value]
            return "a DICOM folder" if value in folders else value

        def unnamed(text: Any) -> Any:
            """Replace the DICOM folders' names in a job's name or in an output path."""
            paths = [address.partition(":/")[0].rstrip("/") for address in folders]
            names = [name for path in paths for name in (path, Path(path).name) if name.strip(".")]
            for name in names if isinstance(text, str) else ():
                text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "DICOM", text)
            return text

        logger = self.logger | {
            key: unnamed(self.logger[key]) for key in _NAMES & self.logger.keys()
        }
        phantom = {key: hidden(value) for key, value in self.phantom.items()}
        changes = {"phantom": phantom, "logger": logger, "output_dir": unnamed(self.output_dir)}
        return self.model_copy(update=changes)


def resolve(composed: DictConfig) -> Config:
    """Resolve Hydra's interpolations and check the result. Any remaining `${...}` is plain text."""
    with configuration_errors():
        values = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    return parse(Config, cast(dict[str, Any], values))


def compose(overrides: Sequence[str] = ()) -> Config:
    """Build the configuration, as `python -m pifon.train` does from the same overrides."""
    callers_hydra = GlobalHydra.instance().hydra  # the caller may be a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with configuration_errors(), hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
            return resolve(hydra.compose("config", list(overrides)))
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def compose_for_scan(variant: str, seed: int, overwrite: bool, overrides: Sequence[str]) -> Config:
    """Build the configuration for a user's scan, which logs to W&B only on request."""
    base = ["phantom=file", "logger=none", f"variant={variant}", f"seed={seed}"]
    return compose([*base, f"overwrite={overwrite}", *overrides])


@contextmanager
def configuration_errors() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into an InputError for the user."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        cause = str(error).split("Config search path")[0].split("    full_key")[0]
        unknown = re.match(r"Could not override '(\w+)'", cause)
        if unknown and (meant := _keys_named(unknown[1])):
            cause = f"there is no key {unknown[1]}. Did you mean {' or '.join(meant)}?"
        raise InputError(f"Bad configuration: {' '.join(cause.split())}") from None


def _keys_named(name: str) -> list[str]:
    """List the keys that end in this name, such as noise.snr, in the blocks of every run."""
    defaults, blocks = compose(), ("noise", "variant", "network", "schedule", "trainer")
    return [f"{block}.{name}" for block in blocks if name in getattr(defaults, block)]
