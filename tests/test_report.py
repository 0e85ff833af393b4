"""The report, in a real browser."""

import io
import os
import re
import shutil

import gemmi
import numpy as np
import pytest
from helpers import QUICK, inputs_of
from matplotlib.image import imread
from scipy import ndimage
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import spectralchain
from spectralchain.store.folder import read_summary
from spectralchain.store.results import read_result

ODD_CHAIN = "</script><b>"
ODD_NAME = "<img src=x onerror=document.title='ran'> $name & \"more\".pdb"


@pytest.fixture(scope="module")
def page(data, tmp_path_factory):
    browser, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (browser and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    folder = tmp_path_factory.mktemp("report")
    model, structure = folder / ODD_NAME, gemmi.read_structure(str(data / "model.pdb"))
    structure[0][0].name = ODD_CHAIN
    structure.setup_entities()
    model.write_text(structure.make_mmcif_document().as_string())
    spectralchain.run(**inputs_of(data, model=model), out=folder / "run", **QUICK)
    # The path's bend is counted as a motion, as in runs of release 0.3.0, so that there are two to choose from.
    for path in (folder / "run/summary.json", folder / "run/fit/stage.json"):
        path.write_text(path.read_text().replace('"motions": 1,', '"motions": 2,'))
    alone = shutil.move(spectralchain.report(folder / "run"), folder / "alone.html")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags += " use-angle=swiftshader enable-unsafe-swiftshader disable-dev-shm-usage window-size=1300,1600"
    for flag in flags.split() + (["no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(folder)})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get(alone.as_uri())
        page.folder = folder
        yield page


def view_of(page):
    return imread(io.BytesIO(page.find_element(By.ID, "view").screenshot_as_png))[..., :3]


def wait_for_change(page, before):
    WebDriverWait(page, 30).until(lambda _: np.mean(np.abs(view_of(page) - before) > 0.1) > 0.005)


def test_the_report_is_whole_offline_and_shows_names_as_text(page):
    assert page.find_element(By.ID, "verdict").text.startswith("Motion detected")
    assert ODD_NAME in page.find_element(By.TAG_NAME, "body").text and page.title != "ran"
    assert page.execute_script("return [...document.images].map(image => image.naturalWidth)") == [800] * 7
    assert page.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert [entry for entry in page.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_the_backbone_plays_and_rotates(page):
    wait_for_change(page, 1.0)  # from blank
    before = view_of(page)
    page.find_element(By.ID, "play").click()
    wait_for_change(page, before)
    page.find_element(By.ID, "play").click()
    assert page.find_element(By.ID, "frame").get_attribute("value") != "0"
    before = view_of(page)
    drag = webdriver.ActionChains(page).click_and_hold(page.find_element(By.ID, "view"))
    drag.move_by_offset(40, 10).move_by_offset(80, 30).release().perform()
    wait_for_change(page, before)


def text_of(page, name):
    return page.find_element(By.ID, name).text


def pointer_at(page, actions, x, y):
    """Move to a place in the landscape."""
    script = """const {xaxis: x, yaxis: y, width, height} = document.getElementById("landscape")._fullLayout;
    return [x._offset + x.d2p(arguments[0]) - width / 2, y._offset + y.d2p(arguments[1]) - height / 2]"""
    across, down = page.execute_script(script, float(x), float(y))
    return actions.move_to_element_with_offset(page.find_element(By.ID, "landscape"), round(across), round(down))


def test_it_opens_with_what_moves_and_gives_the_geometry_and_the_inputs(page):
    assert text_of(page, "story").startswith(f"Residues {ODD_CHAIN}:1") and "about a hinge at" in text_of(page, "story")
    assert "Clashes per 1,000 atoms 0.0 0.0" in text_of(page, "geometry")
    body = page.find_element(By.TAG_NAME, "body").text
    assert "latents.npy" in body and "resolution 8." in body and "From end to end it travels" in body


def test_a_click_on_a_site_shows_its_change(page):
    rows = page.find_elements(By.CSS_SELECTOR, "#sites tr[tabindex]")
    assert len(rows) == len(read_summary(page.folder / "run")["sites"]) and ODD_CHAIN in rows[0].text
    before = view_of(page)
    rows[-1].click()
    wait_for_change(page, before)
    assert text_of(page, "caption").startswith(f"Site {len(rows)}")
    page.refresh()


def test_each_motion_plays_and_the_cartoon_shows_chains_and_residues(page):
    motions = read_summary(page.folder / "run")["motions"]
    Select(page.find_element(By.ID, "motion")).select_by_index(motions - 1)
    assert motions > 1 and text_of(page, "caption").startswith(f"Motion {motions}")
    webdriver.ActionChains(page).move_to_element(page.find_element(By.ID, "play")).perform()  # so that no name is shown
    before = view_of(page)
    Select(page.find_element(By.ID, "colouring")).select_by_visible_text("chain")
    wait_for_change(page, before)
    picture, view = view_of(page), page.find_element(By.ID, "view")
    assert np.mean(picture[..., 1] - picture[..., 2] > 0.05) < 1e-3  # the one chain is blue, with no tint of the motion
    assert ODD_CHAIN in view.get_attribute("textContent")
    inside = ndimage.distance_transform_edt(picture[..., 2] - picture[..., 0] > 0.2)
    down, across = np.unravel_index(inside.argmax(), inside.shape) - np.array(inside.shape) // 2

    def named(_):
        webdriver.ActionChains(page).move_to_element_with_offset(view, across + 1, down).move_by_offset(-1, 0).perform()
        return re.search(rf"{ODD_CHAIN}:\d+ [A-Z]{{3}}", view.get_attribute("textContent"))

    WebDriverWait(page, 30).until(named)


def test_a_click_shows_that_particle_and_a_drawn_region_saves_its_rows(page):
    places = read_result(page.folder / "run").places[:, :2]
    row, before = places[:, 0].argmin(), view_of(page)
    pointer_at(page, webdriver.ActionChains(page), *places[row]).pause(0.3).click().perform()
    WebDriverWait(page, 30).until(lambda _: "particle in row" in text_of(page, "caption"))
    assert np.linalg.norm(places[int(re.search(r"\d+", text_of(page, "caption"))[0])] - places[row]) < 0.1
    wait_for_change(page, before)
    (low, high), edge = np.quantile(places[:, 1], [0, 1]) + [-0.02, 0.02], places[:, 0].max() + 0.1
    actions = pointer_at(page, webdriver.ActionChains(page).pause(0.5), 0, low).click_and_hold()
    for corner in ((0, high), (edge, high), (edge, low), (0.1, low)):
        actions = pointer_at(page, actions, *corner)
    actions.release().perform()
    WebDriverWait(page, 30).until(lambda _: "particles" in text_of(page, "selected"))
    page.find_element(By.ID, "save").click()
    saved = page.folder / "selection.txt"
    WebDriverWait(page, 30).until(lambda _: saved.exists() and saved.stat().st_size)
    spectralchain.states(page.folder / "run", page.folder / "states", select=saved)
    chosen = np.loadtxt(page.folder / "states/states.csv", int, delimiter=",", skiprows=1)[:, 1] == 1
    assert chosen[places[:, 0] > 0.1].all() and not chosen[places[:, 0] < -0.1].any()
    assert [entry for entry in page.get_log("browser") if entry["level"] == "SEVERE"] == []
