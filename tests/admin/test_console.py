"""The console in Chromium, against a real daemon."""

import csv
import io
import json
import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import pytest

from scheduler.core.events import Share
from scheduler.service.clocks.base import now
from tests.admin.steering import TOKEN, admin_daemon, asked, call, row_of
from tests.admin.test_on_kafka import FANS, two_processes
from tests.browser import chromium
from tests.service.hosting import output_of, pairs, produce, wired

pytestmark = pytest.mark.browser

MARKUP = '=1+1"><img src=x onerror=alert(1)></script> &amp; a/b#c%41+'
FOLLOWS = [("bob", "ann"), ("cat", "bob"), ("dora", "dan"), ("eve", "ed"), (MARKUP, "max"), ("pia", MARKUP)]
CATALOGUE = """claim,language,title,text,link
moon,en,The moon is open,Nobody operates it,https://example.org/moon
moon,de,Der Mond ist offen,Niemand betreibt ihn,https://example.org/mond
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Each test has claims of its own."""
    folder = tmp_path_factory.mktemp("console")
    (folder / "claims.csv").write_text(CATALOGUE)
    options = "--catalogue", folder / "claims.csv", "--policy", "delayed", "--max-rate", "100/10000d"
    with admin_daemon(folder, FOLLOWS, *options) as running:
        yield running


@contextmanager
def console(browser, address, view="now", token=TOKEN):
    with browser.tab(f"http://{address}/console#{view}") as tab:
        tab.fill("#token", token)
        tab.press("Enter")
        yield tab
        assert tab.events("Runtime.exceptionThrown") == []
        urls = [event["request"]["url"] for event in tab.events("Network.requestWillBeSent")]
        assert all(url.startswith((f"http://{address}/", "data:")) and token not in url for url in urls)


def sent(running, claim):
    return {each["user"]: each for each in running.deliveries if each["claim"] == claim}


def share(running, user, claim):
    before = (row_of(running, claim) or {"sharers": 0})["sharers"]
    running.send({"user": user, "claim": claim})
    running.until(lambda: (row_of(running, claim) or {"sharers": 0})["sharers"] > before)


def act(tab, selector, done):
    tab.click(selector)
    tab.until_text(f"Done: {done}", "#notices")
    tab.click("#notices button")


def test_a_wrong_token_shows_nothing_and_the_right_one_is_asked_for_once(browser, running):
    with console(browser, running.address, token="not-the-right-token") as tab:
        tab.until_text("That token is wrong")
        assert "Live" not in tab.text()
        tab.fill("#token", TOKEN)
        tab.press("Enter")
        tab.until_text("Live", "#mode")
        tab.js("window.isOld = true; location.reload()")
        tab.until("!window.isOld && document.getElementById('mode')?.innerText === 'Live'")
        tab.click("#sign-out")
        tab.until_text("Admin token")
        assert tab.js("sessionStorage.length + localStorage.length + document.cookie.length") == 0


def test_now_pauses_and_resumes_everything_by_keyboard(browser, running):
    before = call(running, "status")[1]["last_hour"]
    share(running, "dan", "everything")
    with console(browser, running.address) as tab:
        tab.until_text("everything", "#rising")
        tab.press("Tab")
        tab.press("Enter")
        tab.until_text("Done: everything is paused")
        assert tab.text("#mode") == "Paused"
        share(running, "ann", "everything")
        assert list(sent(running, "everything")) == ["dora"]
        tab.press("Enter")
        tab.until_text("Done: sending has resumed")
        assert sent(running, "everything")["bob"]["interrupt"] is False
        shares, pushes, silent = before["shares"] + 2, before["pushes"] + 1, before["silent"] + 1
        assert tab.texts("#now-cards strong") == [str(shares), str(pushes), str(silent), f"{pushes} of 100"]


def test_claims_are_searched_and_sorted_and_a_refresh_keeps_the_readers_place(browser, running):
    running.send(*({"user": "nobody", "claim": f"list-{number:02}"} for number in range(60)))
    share(running, "somebody", "list-42")
    with console(browser, running.address, "claims") as tab:
        tab.fill("#search", "LIST-")
        tab.until_text("50 of 60 claims")
        tab.until("document.querySelector('#claim-list a').textContent === 'list-42'")
        tab.click("#more")
        tab.until_text("60 of 60 claims")
        tab.js("""document.querySelector("[data-key=list-30] a").focus()""")
        running.send(*({"user": f"u{number}", "claim": "list-59"} for number in range(3)))
        tab.until("document.querySelector('#claim-list a').textContent === 'list-59'")
        assert tab.js("[document.activeElement.textContent, scrollY > 500]") == ["list-30", True]
        tab.press("Enter")
        tab.until_text("list-30", "#claim-name")
        tab.click("[href='#claims']")
        tab.until("document.activeElement.textContent === 'list-30' && scrollY > 500")
        tab.js("sort.value = 'name'; sort.dispatchEvent(new Event('change'))")
        tab.until("document.querySelector('#claim-list a').textContent === 'list-00'")
        tab.fill("#search", "no such thing")
        tab.until_text("No claim matches")


def test_a_claim_is_corrected_weighed_paused_and_retracted(browser, running):
    running.send({"type": "profile", "user": "bob", "language": "de"})
    with console(browser, running.address, "claims") as tab:
        tab.fill("#search", "moon is open")
        tab.until_text("1 of 1 claim.")
        tab.click("#claim-list a")
        tab.until_text("Der Mond ist offen", "#contents")
        assert tab.texts("#contents h3") == ["The moon is open", "Der Mond ist offen"]
        tab.click("#contents [data-key=de] button")
        tab.fill("#words [name=title]", "Der Mond bleibt offen")
        share(running, "dan", "moon")
        tab.until("document.querySelector('#claim-cards strong').textContent === '1'")
        assert tab.js("document.activeElement.value") == "Der Mond bleibt offen"
        act(tab, "#words .primary", "the words are corrected")
        tab.fill("#harm input", "0.0001")
        act(tab, "#harm button", "the harm is set")
        assert "Harm 0.0001" in tab.text("#claim-facts")
        tab.fill("#harm input", "7.5")
        act(tab, "#harm button", "the harm is set")
        assert "Harm 7.5" in tab.text("#claim-facts")

        act(tab, "#switch-claim", "this claim is paused")
        share(running, "ann", "moon")
        assert list(sent(running, "moon")) == ["dora"]
        act(tab, "#switch-claim", "this claim's pause has ended")
        dora, bob = sent(running, "moon").values()
        assert (bob["content"]["title"], bob["content"]["text"]) == (
            "Der Mond bleibt offen",
            "Niemand betreibt ihn",
        )
        assert bob["priority"] > dora["priority"]

        tab.click("#retract")
        tab.until_text("This cannot be undone", "#question")
        tab.press("Enter")
        tab.click("#retract")
        assert row_of(running, "moon")["status"] == "active"
        act(tab, "#yes", "the claim is retracted")
        assert "sharers in all" not in tab.text("#claim")
        running.send({"user": "ed", "claim": "moon"}, {"user": "ed", "claim": "after-moon"})
        running.until(lambda: sent(running, "after-moon"))
        assert list(sent(running, "moon")) == ["dora", "bob"]
        tab.click("#recipients")
        assert browser.downloaded("recipients-moon.csv") == 'user,sent\r\n"bob",yes\r\n"dora",yes\r\n'


def test_adding_a_language_needs_a_tag_and_words_and_asks_before_it_replaces_any(browser, running):
    running.send({"type": "prebunk", "claim": "sun", "language": "pt-BR", "title": "O sol"})
    running.until(lambda: row_of(running, "sun"))
    with console(browser, running.address, "claim/sun") as tab:
        tab.click("#add-words")
        tab.press("Enter")
        tab.click("#yes")
        tab.until_text("a prebunk needs a title, a text or a link", "#notices")
        tab.fill("#words [name=title]", "Le soleil")
        tab.fill("#words [name=language]", "French")
        assert not tab.js("words.checkValidity()")
        tab.fill("#words [name=language]", "pt_br")
        tab.press("Enter")
        tab.until_text("replace those in Brazilian Portuguese", "#question")
        tab.click("#no")
        tab.fill("#words [name=language]", "fr")
        act(tab, "#words .primary", "the words are corrected")
        assert tab.texts("#contents h3") == ["Le soleil", "O sol"]


def test_markup_stays_text_in_every_view_and_download_and_fits_a_phone(browser, running):
    words = dict.fromkeys(("claim", "title", "text", "verdict"), MARKUP)
    running.send({"type": "prebunk", "link": "javascript:alert(1)", **words})
    share(running, "max", MARKUP)

    def check(tab, selector, times):
        tab.until(
            f"document.querySelector('{selector}').innerText.split({json.dumps(MARKUP)}).length > {times}"
        )
        assert tab.js("document.querySelectorAll('img, [onerror], a:not([href^=\"#\"])').length") == 0
        assert tab.js("document.documentElement.scrollWidth - document.documentElement.clientWidth") == 0

    with console(browser, running.address, "claims") as tab:
        tab.resize(360)
        tab.fill("#search", "<img")
        tab.until_text("1 of 1 claim.")
        check(tab, "#claim-list", 2)
        tab.click("#claim-list a")
        check(tab, "#claim", 4)
        tab.click("#recipients")
        rows = csv.reader(
            io.StringIO(browser.downloaded(f"recipients-{re.sub(r'[^a-zA-Z0-9]+', '_', MARKUP)}.csv"))
        )
        assert list(rows)[1] == [f"'{MARKUP}", "yes"]
        tab.click("#retract")
        check(tab, "#question", 1)
        tab.press("Escape")
        tab.click("[href='#person']")
        tab.fill("#user", MARKUP)
        tab.press("Enter")
        check(tab, "#person-facts", 2)
        tab.js(f"location.hash = 'claim/{quote(MARKUP + '?')}'")
        check(tab, "#warnings", 1)
        assert tab.events("Page.javascriptDialogOpening") == []


def test_another_site_can_neither_act_nor_frame_the_page(browser, running, tmp_path):
    (tmp_path / "index.html").write_text("<p>Another site</p>")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        with (
            console(browser, running.address) as own,
            browser.tab(f"http://127.0.0.1:{site.server_port}") as other,
        ):
            own.until_text("Live", "#mode")
            url, before = f"http://{running.address}", running.log.count("Admin change")
            for how in (
                {"mode": "no-cors", "credentials": "include"},
                {"headers": {"Authorization": f"Bearer {TOKEN}"}},
            ):
                other.js(f"fetch('{url}/admin/pause', {json.dumps({'method': 'POST', **how})}).catch(String)")
            other.js(f"""new Promise(onload => document.body.append(
                Object.assign(document.createElement("iframe"), {{src: "{url}/console", onload}})))""")
            assert any("frame-ancestors" in each["entry"]["text"] for each in other.events("Log.entryAdded"))
            assert running.log.count("Admin change") == before
        site.shutdown()


def test_a_person_is_looked_up_and_erased_and_the_page_says_what_it_does_not_know(browser, tmp_path):
    options = "--clock", "event", "--min-risk", 0, "--shadow"
    with admin_daemon(tmp_path, FOLLOWS, *options) as running, console(browser, running.address) as tab:
        tab.until_text("the daemon has read no share")
        assert tab.text("#mode") == "In shadow"
        events = [
            {"type": "guard", "user": "cat", "language": "de", "time": "2026-01-01T00:00:01Z"},
            {"user": "bob", "claim": "had", "time": "2026-01-01T00:00:02Z"},
            {"user": "ann", "claim": "coming", "time": "2026-01-01T00:00:03Z"},
        ]
        running.send(*events, {"type": "mark", "time": "2026-01-01T00:01:00Z"})
        running.until(lambda: asked(running, "user", "cat")["pending"])
        tab.click("[href='#person']")
        tab.fill("#user", "cat")
        tab.press("Enter")
        tab.until_text("They opted in")
        assert re.search(r"(?s)German.*had\s+Sent.*coming\s+\d+%\s+\d+ \w+ 202\d", tab.text("#person-facts"))
        tab.click("#person-download")
        assert json.loads(browser.downloaded("person-cat.json")) == asked(running, "user", "cat")

        # After a producer's mark, events wait for the next one, and so does the erasure.
        running.send({"user": "dan", "claim": "waits", "time": "2026-01-01T00:01:01Z"})
        tab.click("#erase")
        tab.click("#yes")
        tab.until_text("Not applied yet", "#notices")
        assert "Done" not in tab.text()
        running.send(
            {"user": "bob", "claim": "coming", "time": "2026-01-01T00:01:02Z"},
            {"type": "mark", "time": "2026-01-01T01:00:00Z"},
        )
        tab.until_text("Done: the person is erased")
        assert "Erased on" in tab.text("#person-facts")
        assert [each["claim"] for each in running.deliveries if each["user"] == "cat"] == ["had"]
        running.process.kill()
        tab.until_text("The connection to the daemon is lost", "#warnings")
        assert tab.texts("#mode, #mode-facts") == ["Not connected", ""]


@pytest.mark.kafka
def test_on_kafka_a_page_of_one_shard_says_so_and_pauses_both(browser, kafka, unique, tmp_path):
    topology = wired(kafka.address, unique)
    with two_processes(tmp_path, topology) as both, console(browser, both[0].address) as tab:
        tab.until_text("covers only 1 of the 2 shards", "#warnings")
        act(tab, "#switch-all", "everything is paused. The shards that this page does not cover")
        produce(topology, [(0, Share("star", "c", now()))])
        both[0].until(lambda: (row_of(both, "c") or {}).get("held") == len(FANS))
        assert output_of(topology) == []
        act(tab, "#switch-all", "sending has resumed")
        both[0].until(lambda: sorted(pairs(output_of(topology))) == sorted((fan, "c") for fan in FANS))

        both[1].process.terminate()
        tab.until("!warnings.innerText")
        tab.click("#rising a")
        tab.until(f"document.querySelectorAll('#claim-cards strong')[2]?.textContent === '{len(FANS)}'")
        tab.click("#recipients")
        assert len(browser.downloaded("recipients-c.csv").splitlines()) == 1 + len(FANS)


def test_the_live_demo_shows_a_rising_claim_in_two_languages_until_it_is_stopped(browser, tmp_path):
    command = [
        sys.executable,
        "-c",
        "from replay.cli import main; main()",
        "demo",
        "--live",
        "--http",
        "127.0.0.1:0",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            address, token = re.search(
                r"http://(\S+)/console .* token (\w+)", demo.stdout.readline()
            ).groups()
            with console(browser, address, token=token) as tab:
                tab.click("#rising a")
                tab.until_text("GERMAN", "#contents")
                assert len(tab.texts("#contents h3")) == len(tab.texts("#contents a[href^='https://']")) == 2
            demo.send_signal(signal.SIGINT)
            assert demo.wait(120) == 0
        finally:
            demo.kill()
