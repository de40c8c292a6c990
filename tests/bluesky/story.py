"""The whole story, on a real PDS and PLC directory on loopback: from a like to a prebunk in one feed.

Every step is checked, and the exit status is 0 only if all held.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from scheduler.bluesky.names import GET_FEED, POST
from tests.bluesky.real import Account, NoServerError, local_network
from tests.bluesky.running import BRIDGE, DAEMON, eventually, flags, http, rows, stored_bytes
from tests.broker import any_broker, free_port

SERVICE = "did:web:feed.test"
CLAIMS = {"masts": "Radio masts spread no virus", "lemons": "Lemons cure no cancer"}


def review(claim, link):
    return {
        "@type": "ClaimReview",
        "url": f"https://checks.example/{claim}",
        "headline": CLAIMS[claim],
        "reviewRating": {"alternateName": "False"},
        "itemReviewed": {"identifier": claim, "appearance": [{"url": link}]},
    }


class Pipeline:
    """Commands joined by pipes, which are killed and started again as one."""

    def __init__(self, log, *commands):
        self._log, self._commands = log, commands
        self._start()

    def _start(self):
        self._processes, source = [], subprocess.DEVNULL
        for command in self._commands:
            process = subprocess.Popen(command, stdin=source, stdout=subprocess.PIPE, stderr=self._log)
            self._processes.append(process)
            source = process.stdout

    def close(self):
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.stdout.close()
        ended = [process.wait() for process in self._processes]
        # A command may see its neighbour's end of the pipe close first.
        assert ended[-1] == -signal.SIGKILL, f"a command had ended by itself: {ended}"

    def restart(self):
        self.close()
        self._start()


class Killer:
    """Kills one of the pipelines at a random moment after each step, while the story goes on."""

    def __init__(self, pipelines, seed):
        self._pipelines, self._random, self._timer = pipelines, random.Random(seed), None
        self.kills = 0

    def strike(self):
        self.wait()
        if self._pipelines:
            self.kills += 1
            victims = self._random.sample(self._pipelines, self._random.randint(1, len(self._pipelines)))
            # Most of the work that a step causes is done in its first tenths of a second.
            delay = 10 ** self._random.uniform(-2, 0)
            self._timer = threading.Timer(delay, lambda: [victim.restart() for victim in victims])
            self._timer.start()

    def wait(self):
        if self._timer:
            self._timer.join()


@contextmanager
def bridge_and_daemon(folder, network, listen, brokers, seed):
    """Yields the killer. It has no victims without a seed."""
    (folder / "graph.csv").write_text("follower,followee\n")
    (folder / "nobody.txt").touch()
    topic = f"story-{os.urandom(4).hex()}"
    shared = flags(http="127.0.0.1:0")
    if brokers:
        shared += flags(bootstrap_servers=brokers, input_topic=f"{topic}-in")
    output = flags(output_topic=f"{topic}-out") if brokers else []
    bridge = [*shared, *flags(database=folder / "bridge.db", plc=network["plc"], allow_local=True)]
    relay = network["pds"].replace("http", "ws")
    read = [*BRIDGE, "read", *bridge, *flags(relay=relay, catalogue=folder / "reviews.json")]
    serve = [*BRIDGE, "serve", *bridge, *output, *flags(listen=listen)]
    daemon = [
        *DAEMON,
        *shared,
        *output,
        *flags(graph=folder / "graph.csv", users=folder / "nobody.txt", group=topic),
    ]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("ab"))
        groups = [[read], [serve], [daemon]] if brokers else [[[*read, "--restate"], daemon, serve]]
        pipelines = [Pipeline(log, *commands) for commands in groups]
        for pipeline in pipelines:
            stack.callback(pipeline.close)
        killer = Killer([] if seed is None else pipelines[:2], seed)
        stack.callback(killer.wait)
        try:
            yield killer
        except BaseException:
            print((folder / "log").read_text(), file=sys.stderr)
            raise


def tell(folder, network, brokers=None, seed=None, say=print):
    """Returns how often the bridge was killed, which it is only if there is a seed."""
    team, ana, ben, cal = (Account(network["pds"], name) for name in ("team", "ana", "ben", "cal"))
    ana.follow(ben), ben.follow(cal)
    say("Ana follows Ben, and Ben follows Cal.")

    database, listen = folder / "bridge.db", f"127.0.0.1:{free_port()}"
    # A server that has heard the story before still has those posts.
    links = {claim: f"https://{team.handle}.example/{claim}" for claim in CLAIMS}
    (folder / "reviews.json").write_text(json.dumps([review(*pair) for pair in links.items()]))
    options = flags(account=team.handle, pds=network["pds"], service_did=SERVICE, allow_local=True)
    options += flags(catalogue=folder / "reviews.json", database=database, log_level="warning")
    secret = os.environ | {"PREBUNK_APP_PASSWORD": team.app_password()}
    feed = subprocess.check_output([*BRIDGE, "setup", *options], env=secret, text=True).strip()
    assert len(team.records(POST)) == len(CLAIMS)
    say(f"The fact-checkers publish a post for each of {len(CLAIMS)} reviews, and the feed {feed}")

    def headlines(person):
        url, token = f"http://{listen}/xrpc/{GET_FEED}", f"Bearer {person.token(SERVICE)}"
        status, page = eventually(lambda: http(url, {"feed": feed}, authorization=token), "an answer")
        assert status == 200, page
        return [team.get(item["post"])["value"]["text"].partition("\n")[0] for item in page["feed"]]

    def expect(**wanted):
        """Wait for these feeds, and for the kill that is due. Everyone else's must be empty."""
        people = {person: wanted.get(person.name, []) for person in (ana, ben, cal)}
        for _ in range(2):
            eventually(
                lambda: all(headlines(one) == people[one] for one in people), f"the feeds {wanted}", 120
            )
            killer.wait()
        say("    " + "   ".join(f"{one.name.title()}'s feed: {people[one] or 'empty'}" for one in people))

    def step(text, result):
        killer.strike()
        say(text)
        return result

    (masts, lemons), (masts_link, lemons_link) = CLAIMS.values(), links.values()
    with bridge_and_daemon(folder, network, listen, brokers, seed) as killer:
        expect()
        like = step("Ana likes the feed.", ana.like(feed))
        eventually(lambda: len(rows(database, "SELECT * FROM follows")) == 2, "fetching follows")
        post = step("Cal, two hops away, posts a fact-checked link.", cal.post(f"{masts_link}/?utm_source=x"))
        eventually(lambda: rows(database, "SELECT * FROM posts"), "matching the post")
        step("Ben reposts it.", ben.repost(post))
        expect(ana=[masts])
        step("Ben posts the link himself.", ben.post(masts_link))
        eventually(lambda: len(rows(database, "SELECT * FROM posts")) == 2, "matching the second post")
        expect(ana=[masts])
        step("Ana takes her like back.", ana.remove(like))
        expect()
        step("Ben reposts another fact-checked link from Cal.", ben.repost(cal.post(lemons_link)))
        # Nothing can be seen not to come. But once a later delivery has come, an earlier one would have.
        dee = Account(network["pds"], "dee")
        dee.follow(ben)
        step("Dee, who follows Ben too, likes the feed.", dee.like(feed))
        eventually(lambda: sorted(headlines(dee)) == [lemons, masts], "Dee's prebunks", 120)
        expect()
        say(f"    Dee's feed: {headlines(dee)}")
        eventually(lambda: ana.did.encode() not in stored_bytes(database), "erasing Ana")
        say("The bridge's files hold no trace of Ana.")
    # Repeated after a kill, a delivery from before the unlike may come after it. Otherwise none may.
    assert killer.kills or "Dropped a delivery" not in (folder / "log").read_text()
    return killer.kills


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bluesky.story", description=__doc__)
    parser.add_argument("--kill", type=int, metavar="SEED", help="kill the bridge at random moments")
    parser.add_argument("--kafka", action="store_true", help="use a local broker in place of pipes")
    options = parser.parse_args()
    started = time.monotonic()
    with ExitStack() as stack:
        try:
            network = stack.enter_context(local_network())
        except NoServerError as error:
            sys.exit(f"error: {error}")
        print(f"A PDS runs at {network['pds']}, and a PLC directory at {network['plc']}.")
        brokers = stack.enter_context(any_broker()).address if options.kafka else None
        kills = tell(Path(stack.enter_context(TemporaryDirectory())), network, brokers, options.kill)
    through = f" and through {kills} kills" if kills else ""
    print(f"The story held, in {time.monotonic() - started:.0f} s{through}.")


if __name__ == "__main__":
    main()
