"""The report, in a real browser."""

import io
import os
import shutil

import numpy as np
import pytest
from helpers import QUICK, inputs_of
from matplotlib.image import imread
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import spectralchain

ODD_NAME = "<img src=x onerror=document.title='ran'> $name & \"more\".pdb"


@pytest.fixture(scope="module")
def page(data, tmp_path_factory):
    browser, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    if not (browser and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    folder = tmp_path_factory.mktemp("report")
    model = shutil.copy(data / "model.pdb", folder / ODD_NAME)
    spectralchain.run(**inputs_of(data, model=model), out=folder / "run", **QUICK)
    alone = shutil.move(spectralchain.report(folder / "run"), folder / "alone.html")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = "headless disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags += " use-angle=swiftshader enable-unsafe-swiftshader disable-dev-shm-usage window-size=1000,1600"
    for flag in flags.split() + (["no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get(alone.as_uri())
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
