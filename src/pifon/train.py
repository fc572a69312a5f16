"""`python -m pifon.train`: experiments, configured through Hydra."""

import os
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from pifon.config import CONF_DIR, configuration_errors, resolve
from pifon.errors import exit_with_message


@hydra.main(config_path=str(CONF_DIR), config_name="config", version_base="1.3")
def _job(composed: DictConfig) -> None:
    from pifon.pipeline import run

    with exit_with_message():
        run(resolve(composed), Path(HydraConfig.get().runtime.output_dir))


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra pass errors on, to be reported here
    with exit_with_message(), configuration_errors():
        _job()


if __name__ == "__main__":
    main()
