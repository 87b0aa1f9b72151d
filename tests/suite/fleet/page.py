"""Drives the page at a URL, in the directory of the daemon that page.rs has set up."""

import csv
import json
import os
import subprocess
import sys
from urllib.parse import quote

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.ui import WebDriverWait

URL, HOSTILE, VRPD = sys.argv[1:]
SHOWN = HOSTILE.replace("\u202e", "\\u{202e}")
PAGES = {
    "": ["need attention", "10000 routers absent", "Held updates", "Trust anchors", "Announced and withdrawn", SHOWN],
    "routers?state=current": [SHOWN, "absent 10,000"],
    "connections": [SHOWN],
    "lookup?q=10.1.0.0/16 AS2": ["is invalid", "and valid before", "other origin", "ASPA: AS2 has the providers AS7"],
    "lookup?q=10.1.2.3": ["10.1.2.3/32 is covered by 2 VRPs", "filtered by", SHOWN],
    "lookup?q=AS9": ["1 VRP of AS9", "source export"],
    "lookup?q=<b>": ["Give a route"],
    "changes": ["10.1.0.0/16-24 AS9", "in exception 1 (<b>)"],
    "changes?view=" + quote(HOSTILE): ["has no history"],
    "slurm": ["VRPs of AS3", SHOWN, "<b>"],
    "watched": ["10.1.0.0/16"],
    "validation": ["rsync://rpki.example/repo/ta.cer"],
}


def start():
    options = webdriver.ChromeOptions()
    for argument in [
        "--headless=new",
        "--no-sandbox",
        "--no-proxy-server",
        "--disable-background-networking",
        "--disable-dev-shm-usage",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
        "--window-size=1300,900",
    ]:
        options.add_argument(argument)
    options.add_experimental_option("prefs", {"download.default_directory": os.getcwd()})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)


def script(code):
    return browser.execute_script("return " + code)


def wait(what, condition):
    try:
        WebDriverWait(browser, 60, 0.05).until(lambda _: condition())
    except Exception:
        sys.exit(f"no {what} in: {script('document.body.innerText')[:3000]} {browser.get_log('browser')}")


def expect(*parts):
    for part in parts:
        wait(repr(part), lambda: part in script("document.body.textContent"))


def click(text):
    browser.find_element("xpath", f"//main//*[self::a or self::button][.='{text}']").click()


def first_name():
    return script("document.querySelector('tbody tr td:nth-child(2)')?.textContent")


def exported(kind):
    click(kind.upper())
    wait("download", lambda: os.path.exists(f"vrpd-routers.{kind}"))
    return open(f"vrpd-routers.{kind}", encoding="utf-8-sig", newline="")


def vrpd(*words):
    subprocess.run([VRPD, *words, "--config", "vrpd.toml"], check=True, stdout=subprocess.DEVNULL)


def visit_all(width, scheme):
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]})
    for place, parts in PAGES.items():
        browser.get("about:blank")
        browser.get(f"{URL}#/{place}")
        expect(*parts)
        assert script("document.querySelectorAll('main img, main b').length") == 0, place
        assert script("document.documentElement.scrollWidth") <= width, place
        assert all(name.startswith(URL) for name in script("performance.getEntriesByType('resource').map(e => e.name)"))
    return script("getComputedStyle(document.body).backgroundColor")


def sort_filter_and_export():
    browser.get(f"{URL}#/routers")
    expect("1–100 of 10,001")
    click("Address")
    wait("order", lambda: first_name() == "r0")
    click("Next")
    wait("second page", lambda: first_name() == "r100")
    click("Address")
    wait("reverse order", lambda: first_name() == SHOWN)
    rows = list(csv.reader(exported("csv")))
    assert len(rows) == 10_002 and rows[1][1] == "'" + SHOWN, rows[1]
    assert json.load(exported("json"))[0]["name"] == HOSTILE

    ActionChains(browser).send_keys("/r999").perform()
    expect("11 of 10,001")
    read = script("document.querySelector('footer').textContent")
    wait("refresh", lambda: script("document.querySelector('footer').textContent") != read)
    ActionChains(browser).send_keys("7").perform()
    expect("1 of 10,001")
    wait("the filter in the URL", lambda: "r9997" in browser.current_url)
    browser.refresh()
    wait("the same from its URL", lambda: first_name() == "r9997")


def follow_a_repair_by_keyboard():
    browser.get(f"{URL}#/lookup")
    expect("Give a route")
    ActionChains(browser).send_keys("/as2 10.1.0.0/16", Keys.ENTER).perform()
    expect("is invalid")
    assert script("document.querySelector('.tree > li > ul > li > .asked a').textContent") == "10.1.0.0/16"
    vrpd("exception", "add", "10.1.0.0/16", "2")
    expect("from AS2 is valid")


browser = start()
try:
    assert visit_all(1300, "light") != visit_all(380, "dark")
    sort_filter_and_export()
    follow_a_repair_by_keyboard()
    assert not (errors := browser.get_log("browser")), errors

    injected = "fetch('http://127.0.0.1:1/').catch(() => 0) && (() => { try { document.body.innerHTML = '' } catch { return true } })()"
    assert script(injected)
    wait("refusal", lambda: "Content Security Policy" in str(browser.get_log("browser")))
    vrpd("stop")
    expect("The daemon does not answer")
finally:
    browser.quit()
