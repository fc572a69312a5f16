"""Three subjects with two visits and outlines, from BIDS to a paper, and its pages in a browser."""

import re
import struct
from dataclasses import replace

import numpy as np
import pytest
from datasets import errors_of_validator, path_of, read_tsv, write_head
from helpers import SMALL_HEAD, pifon
from playwright.sync_api import expect
from scans import save_nifti

from pifon.physics.medium import MU0, angular

pytestmark = pytest.mark.long

HOSTILE = "=1+1 <img src=x onerror=alert(1)> $a$"
SCREENS = {"laptop": {"width": 1280, "height": 720}, "phone": {"width": 375, "height": 667}}
GROWTH, RADIUS = 0.8, 0.014  # S/m, m


def with_ball(scan, centre, added):
    """Adds the phase of a ball in tissue of 0.4 S/m, by ∇·(∇φ/σ) = ωμ0. Gives the ball too."""
    offsets = (np.moveaxis(np.indices(scan.mask.shape), 0, -1) - centre) * scan.grid.spacing
    r = np.linalg.norm(offsets, axis=-1).clip(1e-6)
    slope = [each[r < RADIUS].mean() for each in np.gradient(scan.phase, *scan.grid.spacing)]
    dipole = offsets @ slope * added / (2 * added + 1.2) * np.minimum(RADIUS / r, 1) ** 3
    inside = angular(scan.frequency) * MU0 * added * np.minimum(r**2 - RADIUS**2, 0) / 6
    return replace(scan, phase=scan.phase + dipole + inside), r < RADIUS


@pytest.fixture(scope="module")
def study(simulate, tmp_path_factory):
    """Each tumour appears at the second visit. That of sub-2 also has a lesion with no outline."""
    root = tmp_path_factory.mktemp("study")
    for seed, (subject, session) in enumerate((n, s) for n in "123" for s in ("pre", "post")):
        name = f"sub-{subject}_ses-{session}"
        snr = 20 if name == "sub-3_ses-pre" else 150
        scan = simulate(*SMALL_HEAD, "phantom.labels=true", f"seed={seed}", f"noise.snr={snr}")[0]
        middle = np.argwhere(scan.mask).mean(0)
        scan, outline = with_ball(scan, middle + np.array([6, 3, 3]), GROWTH * (session == "post"))
        if name == "sub-2_ses-post":
            scan = with_ball(scan, middle + np.array([-5, -6, 3]), 1.5)[0]
        write_head(root, name, scan)
        path = path_of(root / "derivatives/drawn", "anat", f"{name}_label-tumor_mask")
        save_nifti(path, outline, np.diag([1e3, 1e3, 1e3, 1]) @ scan.grid.affine)
    (root / "derivatives/tissues/dseg.tsv").write_text(f"index\tname\n4\t{HOSTILE}\n5\twhite\n")
    (root / "participants.tsv").write_text(
        "participant_id\tage\nsub-1\t61\nsub-2\t-1\nsub-3\tn/a\n"
    )
    (root / "sub-1/sub-1_sessions.tsv").write_text("session_id\tdose\nses-pre\t0\nses-post\t60\n")
    out = root / "derivatives/pifon"
    assert pifon("bids", root, out, "participant") == pifon("bids", root, out, "group") == 0
    return out


def test_the_study_gives_a_table_changes_figures_and_methods(study):
    rows = read_tsv(study / "group.tsv")
    tumours = [row for row in rows if row["name"] == "tumor"]
    assert [(row["age"], row["dose"]) for row in tumours[:3]] == [
        ("61", "60"),
        ("61", "0"),
        ("-1", "n/a"),
    ]
    for row in tumours:
        assert (float(row["ratio_low"]) > 1) == (row["session_id"] == "ses-post")
        assert float(row["snr"]) > 0 and (row["frequency"], row["variant"]) == ("128.0", "solved")
    assert "'" + HOSTILE in {row["name"] for row in rows} and "warning_codes" in rows[0]

    changes = [row for row in read_tsv(study / "change.tsv") if row["name"] == "tumor"]
    assert [(row["since"], row["session_id"]) for row in changes] == [("ses-pre", "ses-post")] * 3
    for row in changes:
        assert (
            float(row["low"]) > 0 and GROWTH / 2 < float(row["change"]) < 1.3 * GROWTH
        )  # voxels of 5 mm blur the ball
    run = study / "runs/sub-1_ses-post"
    assert pifon("plot", run, "--region", "tumor", "--out", study.parent / "tumor.pdf") == 0
    assert pifon("plot", study, "--out", study.parent / "group.svg") == 0
    assert "tumor" in (study.parent / "group.svg").read_text()
    methods = (study / "methods.md").read_text()
    assert "compared with the subject's previous visit" in methods and "sub-" not in methods
    assert errors_of_validator(study, study.parent / "deno") == []


@pytest.fixture(params=SCREENS)
def open_page(request, visit, study):
    def opened(name):
        page = visit(study / f"{name}.html", viewport=SCREENS[request.param])
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    return opened


def is_on_screen(locator):
    return locator.evaluate(
        "e => (b => b.top >= -1 && b.bottom <= innerHeight)(e.getBoundingClientRect())"
    )


def place_of(page):
    return [int(n) for n in re.findall(r"-?\d+", page.inner_text("#place").replace("−", "-"))]


def green_pixels(page):
    count = """c => {
        const copy = new OffscreenCanvas(c.width, c.height).getContext("2d");
        copy.drawImage(c, 0, 0);
        const data = copy.getImageData(0, 0, c.width, c.height).data;
        return data.filter((value, n) => n % 4 == 1 && value > 240 && data[n - 1] < 90).length;
    }"""
    return page.locator("#views canvas").first.evaluate(count)


def test_the_first_screen_says_whose_it_is_whether_to_trust_it_and_the_values(open_page):
    page = open_page("sub-1_ses-post")
    assert "sub-1_ses-post" in page.inner_text("h1")
    tissues = page.locator("#values table").first
    assert all(map(is_on_screen, (page.locator("h1"), page.locator("#status"), tissues)))
    assert re.search(r"white\s+0\.\d\d \(0\.\d\d to 0\.\d\d\)", tissues.inner_text())
    assert HOSTILE in tissues.inner_text()


def test_a_click_on_a_region_or_a_departure_goes_there_and_outlines_it(open_page):
    page = open_page("sub-2_ses-post")
    expect(page.locator("#viewer")).to_be_visible()
    assert green_pixels(page) == 0
    page.get_by_role("link", name="tumor").last.click()
    assert "tumor" in page.inner_text("#inside") and green_pixels(page) > 100
    assert is_on_screen(page.locator("#views canvas").first)
    assert page.locator("#views .end").all_inner_texts() == ["L", "R", "L", "R", "P", "A"]
    departure = page.locator('a:has([data-name="departure-1"])').first
    departure.click()
    listed = [int(n) for n in departure.inner_text().split(", ")]
    assert place_of(page) == pytest.approx(listed, abs=1) and green_pixels(page) > 100


def test_the_view_is_saved_sharply_and_the_page_prints_whole(open_page, tmp_path):
    page = open_page("sub-1_ses-post")
    with page.expect_download() as download:
        page.get_by_role("button", name="Save the view").click()
    download.value.save_as(tmp_path / "view.png")
    assert struct.unpack(">I", (tmp_path / "view.png").read_bytes()[16:20])[0] >= 2000
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})  # A4 within its margins
    ends = page.eval_on_selector_all(
        "table, img", "all => all.map(e => e.getBoundingClientRect().right)"
    )
    assert max(ends) <= 700
    expect(page.locator("canvas#scale")).to_be_visible()  # a background would not be printed


def test_the_groups_page_has_regions_and_departures_and_leads_to_the_reason(open_page):
    page = open_page("group")
    header = page.locator("#visits tr").first.inner_text()
    assert "tumor" in header and "white" in header and HOSTILE in header
    assert not re.search("label 0|unlabelled", page.inner_text("body"))
    assert "mm across" in page.inner_text('[id="sub-2_ses-post"] .departures')
    assert page.locator("#changes .clear").count() >= 3
    page.locator("#visits").get_by_role("link", name="sub-3_ses-pre").click()
    assert "Its SNR is" in page.inner_text("#study") and is_on_screen(page.locator("#study"))
    assert open_page("sub-1_ses-pre").locator("#study").count() == 0
    assert HOSTILE in open_page("sub-1_ses-post_change").inner_text("table")


def test_a_trackpad_scrolls_smoothly_and_the_keys_take_small_steps(open_page):
    page = open_page("sub-1_ses-post")
    page.get_by_role("img", name="Axial", exact=True).hover()
    before = place_of(page)[2]
    for _ in range(30):
        page.mouse.wheel(0, -4)
    page.wait_for_timeout(200)
    assert place_of(page)[2] - before == pytest.approx(2 * 5, abs=1)  # two slices of 5 mm
    high = float(page.input_value("#high"))
    page.press("#high", "ArrowUp")
    assert 0 < float(page.input_value("#high")) - high <= 0.1
