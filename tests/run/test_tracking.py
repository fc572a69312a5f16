import socket

import pytest
from helpers import BRIEF, train, uniform_scan

import pifon


@pytest.fixture
def nowhere():
    """A local address that is ours, and at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize(
    "key, cause",
    [({}, "has no key. Run `wandb login`"), ({"WANDB_API_KEY": "0" * 40}, "cannot be reached")],
)
@pytest.mark.long
def test_online_without_a_key_or_a_network_stops_before_any_work(tmp_path, nowhere, key, cause):
    done = train("logger.mode=online", f"output_dir={tmp_path}", WANDB_BASE_URL=nowhere, **key)
    assert done.returncode == 2
    assert cause in done.stderr and "logger.mode=offline" in done.stderr
    assert "Traceback" not in done.stderr and not done.stdout


def test_a_log_that_fails_later_costs_no_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    import wandb

    def fail(*_, **__):
        raise wandb.errors.CommError("the upload failed")

    monkeypatch.setattr(wandb.Run, "log", fail)
    pifon.reconstruct(
        uniform_scan(snr=100), "simplified", overrides=[*BRIEF, "logger=wandb"], out=tmp_path
    )
    assert (tmp_path / "result.h5").exists()
    assert capsys.readouterr().err.count("W&B could not log") == 1


def test_the_csv_logger_keeps_the_losses(tmp_path):
    pifon.reconstruct(
        uniform_scan(snr=100), "simplified", overrides=[*BRIEF, "logger=csv"], out=tmp_path
    )
    header, *rows = (tmp_path / "losses.csv").read_text().splitlines()
    assert (header, len(rows)) == ("step,misfit,residual,variation", 3)
    assert not (tmp_path / "wandb").exists()
