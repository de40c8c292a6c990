"""The console in Chromium, against a real daemon."""

import csv
import io
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler
from pathlib import Path
from urllib.parse import quote

import pytest

from scheduler.core.events import Share
from scheduler.service.clocks.base import now
from tests.admin.sites import Proxy, site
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
def console(browser, address, view="now", token=TOKEN, path="/console"):
    with browser.tab(f"http://{address}{path}#{view}") as tab:
        tab.until("document.activeElement?.id === 'token'")
        tab.fill("#token", token)
        tab.press("Enter")
        yield tab
        assert tab.events("Runtime.exceptionThrown") == []
        urls = [event["request"]["url"] for event in tab.events("Network.requestWillBeSent")]
        assert all(url.startswith((f"http://{address}/", "data:")) and token not in url for url in urls)


def refresh(tab):
    """As when the reader comes back to the tab. It saves waiting for the page's timer."""
    tab.js("document.dispatchEvent(new Event('visibilitychange'))")


def reload(tab):
    tab.js("window.isOld = true; location.reload()")
    tab.until("!window.isOld && document.readyState === 'complete'")


def focus(tab):
    return tab.js(
        "document.activeElement.id || document.activeElement.ariaLabel || document.activeElement.tagName"
    )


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
        reload(tab)
        tab.until_text("Live", "#mode")
        tab.click("[href='#person']")
        tab.fill("#user", "cat")
        tab.press("Enter")
        tab.until_text("This scheduler plans nothing ahead", "#person-facts")
        tab.click("#sign-out")
        tab.until("document.activeElement?.id === 'token'")
        assert tab.js("user.value + document.getElementById('person-facts').textContent") == ""
        assert tab.js("sessionStorage.length + localStorage.length + document.cookie.length") == 0


def test_now_pauses_and_resumes_everything_by_keyboard(browser, running):
    before = call(running, "status")[1]["last_hour"]
    share(running, "dan", "everything")
    with console(browser, running.address) as tab:
        tab.until_text("everything", "#rising")
        tab.press("Tab")
        tab.press("Enter")
        tab.until_text("Done: everything is paused")
        tab.press("Enter", is_held=True)
        tab.click("#switch-all", count=2)
        assert tab.js("[mode.innerText, notices.innerText.startsWith('Done: everything')]") == [
            "Paused",
            True,
        ]
        share(running, "ann", "everything")
        assert list(sent(running, "everything")) == ["dora"]
        tab.press("Enter")
        tab.until_text("Done: sending has resumed")
        assert sent(running, "everything")["bob"]["interrupt"] is False
        shares, pushes, silent = before["shares"] + 2, before["pushes"] + 1, before["silent"] + 1
        assert tab.texts("#now-cards strong") == [str(shares), str(pushes), str(silent), f"{pushes}%"]
        assert f"{pushes} of 100 pushes" in tab.text("#now-cards")

        # Someone else pauses, and the button turns into "Resume" just as this reader presses it.
        tab.js("""(button => new MutationObserver((_, observer) => { observer.disconnect(); button.click(); })
            .observe(button, {childList: true}))(document.getElementById("switch-all"))""")
        asked(running, "pause")
        refresh(tab)
        tab.until("question.open && question.innerText.includes('Someone else has just paused')")
        assert call(running, "status")[1]["paused"]
        act(tab, "#yes", "sending has resumed")


def test_claims_are_searched_and_sorted_and_a_refresh_keeps_the_readers_place(browser, running):
    running.send(*({"user": "nobody", "claim": f"list-{number:02}"} for number in range(60)))
    share(running, "somebody", "list-42")
    with console(browser, running.address, "claims") as tab:
        tab.fill("#search", "LIST-")
        tab.until_text("50 of 60 claims")
        tab.until("document.querySelector('#claim-list a').textContent === 'list-42'")
        tab.click("#more")
        tab.until_text("60 of 60 claims")
        assert tab.js("document.activeElement.closest('tr').sectionRowIndex") == 50
        place = tab.js("""(link => {
            link.scrollIntoView(); getSelection().selectAllChildren(link); return scrollY;
        })(document.querySelector("[data-key=list-20] a"))""")
        running.send(*({"user": f"u{number}", "claim": "list-20"} for number in range(2)))
        tab.until("document.querySelector('#claim-list a').textContent === 'list-20'")
        assert tab.js("[String(getSelection()), scrollY]") == ["list-20", place]
        tab.js("""getSelection().empty(); document.querySelector("[data-key=list-30] a").focus()""")
        running.send(*({"user": f"u{number}", "claim": "list-59"} for number in range(3)))
        tab.until("document.querySelector('#claim-list a').textContent === 'list-59'")
        assert tab.js("[document.activeElement.textContent, scrollY > 500]") == ["list-30", True]
        tab.press("Enter")
        tab.until_text("list-30", "#claim-name")
        tab.click("[href='#claims']")
        tab.until("document.activeElement.textContent === 'list-30' && scrollY > 500")
        tab.js("sort.value = 'name'; sort.dispatchEvent(new Event('change'))")
        tab.until("document.querySelector('#claim-list a').textContent === 'list-00'")
        reload(tab)
        tab.until_text("50 of 60 claims")
        assert tab.texts("#claim-list a")[0] == "list-00"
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
        assert "Also for people with any other language" in tab.text("#contents [data-key=en]")
        tab.click("#contents [data-key=de] button")
        assert "now get those in English (en). After you save, they will get these" in tab.text("#words")
        tab.fill("#words [name=title]", "Der Mond bleibt offen")
        share(running, "dan", "moon")
        tab.until("document.querySelector('#claim-cards strong').textContent === '1'")
        assert tab.js("document.activeElement.value") == "Der Mond bleibt offen"
        tab.press("Enter")
        tab.until("words.hidden")
        assert focus(tab) == "Correct the words: German (de)"
        assert "Also for people with any other language" in tab.text("#contents [data-key=de]")
        tab.fill("#harm input", "0.0001")
        act(tab, "#harm button", "the harm of “moon” is 0.0001")
        assert "Harm 0.0001" in tab.text("#claim-facts")
        tab.fill("#harm input", "7.5")
        act(tab, "#harm button", "the harm of “moon” is 7.5")
        assert "Harm 7.5" in tab.text("#claim-facts")

        act(tab, "#switch-claim", "“moon” is paused")
        share(running, "ann", "moon")
        assert list(sent(running, "moon")) == ["dora"]
        act(tab, "#switch-claim", "the pause of “moon” has ended")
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
        tab.press("Tab")
        tab.press("Enter")
        tab.until_text("Done: “moon” is retracted")
        assert focus(tab) == "claim-name"
        assert "shared it" not in tab.text("#claim-view")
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
        tab.fill("#words [name=link]", "example.org/soleil")
        assert not tab.js("words.checkValidity()")
        tab.fill("#words [name=link]", "https://example.org/soleil")
        act(tab, "#words .primary", "the words of “sun” are saved")
        assert tab.texts("#contents h3") == ["Le soleil", "O sol"]

        tab.click("#contents [data-key=fr] button")
        running.send({"type": "prebunk", "claim": "sun", "language": "fr", "title": "Un autre soleil"})
        tab.until_text("Un autre soleil", "#contents")
        tab.press("Enter")
        tab.until_text("someone has changed since you began", "#question")
        tab.js("history.pushState(null, '', '#now'); dispatchEvent(new Event('hashchange'))")
        assert not tab.js("question.open")
        assert row_of(running, "sun")["title"] == "Un autre soleil"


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
        check(tab, "#claim-view", 4)
        tab.click("#recipients")
        name = f"recipients-{re.sub(r'[^a-zA-Z0-9]+', '_', MARKUP)}"[:60]
        rows = csv.reader(io.StringIO(browser.downloaded(f"{name}.csv")))
        assert list(rows)[1] == [f"'{MARKUP}", "yes"]
        tab.click("#retract")
        check(tab, "#question", 1)
        tab.press("Escape")
        tab.click("[href='#person']")
        tab.fill("#user", MARKUP)
        tab.press("Enter")
        check(tab, "#person-view", 3)
        tab.fill("#user", "\u202etac ")
        tab.press("Enter")
        tab.until_text("ends with a space", "#person-facts")
        tab.click("#erase")
        assert re.search(r"Erase “\[U\+202E]tac␣”\?\s+Nothing is held", tab.text("#question"))
        tab.press("Escape")
        tab.js(f"location.hash = 'claim/{quote(MARKUP + '?')}'")
        check(tab, "#warnings", 1)
        assert tab.events("Page.javascriptDialogOpening") == []


def test_another_site_can_neither_act_nor_frame_the_page(browser, running, tmp_path):
    (tmp_path / "index.html").write_text("<p>Another site</p>")
    with (
        site(partial(SimpleHTTPRequestHandler, directory=tmp_path)) as elsewhere,
        console(browser, running.address) as own,
        browser.tab(f"http://127.0.0.1:{elsewhere.server_port}") as other,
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


def test_behind_a_proxy_a_person_is_looked_up_and_erased_and_the_page_says_what_it_does_not_know(
    browser, tmp_path
):
    options = "--clock", "event", "--min-risk", 0, "--shadow", "--max-rate", "100/1m", "--language", "en"
    with admin_daemon(tmp_path, FOLLOWS, *options) as running, site(Proxy) as proxy, ExitStack() as stack:
        proxy.target = running.address
        tab = stack.enter_context(console(browser, f"127.0.0.1:{proxy.server_port}", path="/team/console/"))
        tab.until_text("the scheduler has read no share")
        assert tab.text("#mode") == "In shadow"
        events = [
            {"type": "guard", "user": "cat", "language": "de", "time": "2026-01-01T00:00:01Z"},
            {"user": "bob", "claim": "had", "time": "2026-01-01T00:00:02Z"},
            {"user": "ann", "claim": "coming", "time": "2026-01-01T00:00:03Z"},
            {
                "type": "prebunk",
                "claim": "had",
                "language": "en",
                "title": "No",
                "time": "2026-01-01T00:00:04Z",
            },
            {
                "type": "prebunk",
                "claim": "had",
                "language": "de",
                "title": "Nein",
                "time": "2026-01-01T00:00:05Z",
            },
        ]
        running.send(*events, {"type": "mark", "time": "2026-01-01T00:01:00Z"})
        running.until(lambda: asked(running, "user", "cat")["pending"])
        tab.click("[href='#person']")
        tab.fill("#user", "cat")
        tab.press("Enter")
        tab.until_text("They opted in")
        facts = tab.text("#person-facts")
        assert re.search(
            r"(?s)German.*had\s+Prebunk: No\s+Sent.*coming\s+(Over )?\d+%\s+\d+ \w+ 202\d", facts
        )
        assert ("leave out the cap" in facts, "after a pause" in facts) == (True, False)
        assert "“now” is 1 Jan 2026" in tab.text("#footnote")
        tab.click("#person-download")
        assert json.loads(browser.downloaded("person-cat.json")) == asked(running, "user", "cat")

        running.send(
            {"type": "pause", "claim": "had", "time": "2026-01-01T00:01:01Z"},
            {"type": "resume", "claim": "had", "time": "2026-01-01T00:01:30Z"},
            {"type": "mark", "time": "2026-01-01T00:01:31Z"},
        )
        running.until(lambda: call(running, "status")[1]["ramping"])
        tab.click("#look-up button")
        tab.until_text("after a pause, so some may come later", "#person-facts")

        # After a producer's mark, events wait for the next one, and so does the erasure.
        running.send({"user": "dan", "claim": "waits", "time": "2026-01-01T00:01:32Z"})
        tab.click("#erase")
        tab.click("#yes")
        tab.until_text("Not applied yet", "#notices")
        assert "Done" not in tab.text()
        running.send(
            {"user": "bob", "claim": "coming", "time": "2026-01-01T00:01:33Z"},
            {"type": "mark", "time": "2026-01-01T01:00:00Z"},
        )
        tab.until_text("Done: the person is erased")
        assert "Erased on" in tab.text("#person-facts")
        assert [each["claim"] for each in running.deliveries if each["user"] == "cat"] == ["had"]
        assert focus(tab) == "H1"

        # A pause that waits for one claim leaves the button free for another.
        running.send({"user": "dan", "claim": "waits", "time": "2026-01-01T01:00:01Z"})
        for claim in ("had", "coming"):
            tab.js(f"location.hash = 'claim/{claim}'")
            tab.until_text(claim, "#claim-name")
            tab.click("#switch-claim")
            tab.until_text(f"The change to “{claim}” is waiting", "#notices")
        tab.js("scrollTo(0, 400)")
        running.process.kill()
        tab.until_text("The connection is lost", "#warnings")
        assert tab.js("scrollY > 300 && failure.getBoundingClientRect().top >= 0")
        assert tab.texts("#mode, #mode-facts") == ["Not connected", ""]

        # The new daemon soon passes the offsets of those pauses, which it never saw.
        with admin_daemon(tmp_path / "again", FOLLOWS, "--policy", "delayed") as again:
            again.send(*({"user": f"u{number}", "claim": "coming"} for number in range(50)))
            proxy.target = again.address
            tab.until_text("The change to “coming” may have been lost", "#notices")
            tab.until_text("every earlier pause, correction, retraction and erasure is undone", "#notices")
            tab.until("!warnings.innerText")
            assert "Done" not in tab.text()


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

        # No test can hold a real daemon at a chosen backlog, so the page is given an edited answer.
        status = call(both[0], "status")[1]
        assert (status["stores"], status["read_until"] <= status["present"]) == (True, True)
        status |= {"behind": 12_000, "problem": "cannot reach Kafka"}
        status |= {"present": "2026-01-01T00:25:30Z", "read_until": "2026-01-01T00:00:00Z"}
        shown = tab.js(f"""import("./console/views.js").then(views => {{
            views.now({json.dumps(status)});
            return mode.parentNode.innerText;
        }})""")
        assert re.match(r"Not working normally\s+Behind by about 12,000 events, or 25 minutes", shown)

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
                tab.until_text("Verdict on the claim: Falsch", "#contents")
                assert len(tab.texts("#contents h3")) == len(tab.texts("#contents a[href^='https://']")) == 2
                tab.click("[href='#person']")
                tab.fill("#user", re.search(r"look up (\w+)", demo.stdout.readline())[1])
                tab.press("Enter")
                tab.until_text("Chance of seeing it", "#person-facts")
                assert "Sent" in tab.text("#person-facts")
            # Any thread may receive a process's signal. Sent to a thread's id, it goes to that thread.
            threads = sorted(int(path.name) for path in Path(f"/proc/{demo.pid}/task").glob("*"))
            os.kill(next((each for each in threads if each != demo.pid), demo.pid), signal.SIGINT)
            assert demo.wait(120) == 0
        finally:
            demo.kill()
