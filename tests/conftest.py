import os
import shutil
from pathlib import Path

import pytest
from helpers import ROOT
from hypothesis import settings
from playwright.sync_api import sync_playwright

from pifon.data.remarks import Remark
from pifon.physics.medium import conductivity_of
from pifon.run.cases import make_case
from pifon.run.config import compose

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-steps", action="store_true", help="each accuracy test must then fail")


def pytest_collection_modifyitems(config, items):
    for item in items if config.getoption("--no-steps") else ():
        if item.get_closest_marker("accuracy"):
            item.add_marker(pytest.mark.xfail(strict=True, raises=AssertionError))


@pytest.fixture(autouse=True)
def no_steps(request, monkeypatch):
    if request.config.getoption("--no-steps"):
        monkeypatch.setattr("pifon.methods.pinn.recipe.Schedule.rate_factor", lambda *_: 0.0)
        monkeypatch.setattr("pifon.methods.solved.fit.descent.descend", lambda *_: iter(()))


@pytest.fixture(autouse=True)
def coded_warnings(monkeypatch):
    """Whatever test leads to a warning, it must have a code and a remedy."""
    from pifon.report.remedies import REMEDIES
    from pifon.report.summary import print_facts

    def checked(facts, warnings=()):
        assert all(isinstance(each, Remark) and each.code in REMEDIES for each in warnings), (
            warnings
        )
        print_facts(facts, warnings)

    monkeypatch.setattr("pifon.run.pipeline.print_facts", checked)


@pytest.fixture(autouse=True)
def private_folders(tmp_path_factory, monkeypatch):
    """Keep the user's caches and W&B account out of the tests."""
    home = tmp_path_factory.mktemp("home")
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in (
        "PIFON_CACHE_DIR",
        "WANDB_CACHE_DIR",
        "WANDB_CONFIG_DIR",
        "WANDB_DATA_DIR",
        "NETRC",
    ):
        monkeypatch.setenv(name, str(home / name))


@pytest.fixture
def wrong_start(monkeypatch):
    """`solved` starts from half again too much σ, since in a uniform body it would start right."""
    target = "pifon.methods.solved.model.start.conductivity_of"
    monkeypatch.setattr(target, lambda *arguments: 1.5 * conductivity_of(*arguments))


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """`make_case` of some overrides, with the fields cached for all tests and workers."""
    base = tmp_path_factory.getbasetemp()
    cache = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "fields"

    def case(*overrides):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PIFON_CACHE_DIR", str(cache))
            return make_case(compose(overrides))

    return case


@pytest.fixture(scope="session")
def third_party():
    folder = Path(os.environ.get("PIFON_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no third-party data in {folder}; set PIFON_TEST_DATA")
    return folder


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("PIFON_CHROMIUM") or shutil.which("chromium")
    if not path:
        pytest.skip("no chromium on the PATH; install it, or set PIFON_CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a page or a folder's report. None may have an error, or ask for another file."""
    faults, contexts = [], []

    def open_report(path, **options):
        address = (path / "report.html" if path.is_dir() else path).as_uri()
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.is_navigation_request() or faults.append(r.url))
        page.goto(address)
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert faults == []
