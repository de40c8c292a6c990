"""A plain model of who must, and who must not, get which prebunk. It shares no code with the daemon.

Events are dicts, as on the topic, with rising times in Unix seconds. A *round* is the events between two
moments at which the daemon has applied all input and owes nothing. Within a round the model cannot know how
far the daemon had read when it wrote, so it allows what was right at any moment of the round, and at the
event that caused it. For a backlog on the wall clock it allows only what is also right at the round's end.
"""

from collections import defaultdict
from datetime import datetime
from hashlib import sha256


def is_held_out(user, part):
    return int.from_bytes(sha256(b"holdout:" + user.encode()).digest()[:4]) < part * 2**32


class ConsentModel:
    def __init__(self, everyone):
        self.everyone, self.choices, self.opted_out_at = everyone, {}, defaultdict(float)
        self.erased, self.erased_at = set(), defaultdict(float)
        #: By (follower, followee), what events said. `kept` are the edges that a file had as well.
        self.said, self.kept = {}, set()
        self.sharers, self.retracted, self.pauses = defaultdict(set), set(), set()
        #: By (user, claim), the time of the last delivery.
        self.sent = {}
        #: The (user, claim) pairs of the shares from before this round.
        self.shared_earlier = set()
        #: The round's states so far, and by date those just after the events with that date.
        self.moments, self.after = [], defaultdict(list)

    def restart(self, edges, users, holdout):
        self.file_edges, self.listed, self.holdout = set(edges), users, holdout
        self.kept |= {edge for edge, follows in self.said.items() if follows and edge in self.file_edges}
        self.moments = [self._moment()]

    def guarded(self):
        chosen = (
            user
            for user in self.everyone
            if self.choices.get(user, self.listed is None or user in self.listed)
        )
        return {user for user in chosen if not is_held_out(user, self.holdout)}

    def follows(self, *, surely):
        """An unfollow of an edge that no file had may be forgotten, and a later file may add the edge."""
        removed = {
            edge for edge, follows in self.said.items() if not follows and (surely or edge in self.kept)
        }
        edges = (self.file_edges - removed) | {edge for edge, follows in self.said.items() if follows}
        return {edge for edge in edges if self.erased.isdisjoint(edge)}

    def is_stopped(self, claim):
        return claim in self.retracted or not self.pauses.isdisjoint({claim, None})

    def apply(self, event):
        kind, user, claim, time = event["type"], event.get("user"), event.get("claim"), event["time"]
        if kind == "share" and user not in self.erased:
            self.sharers[claim].add(user)
        elif kind in ("follow", "unfollow") and self.erased.isdisjoint(edge := (user, event["followee"])):
            self.said[edge] = kind == "follow"
            self.kept |= {edge} & self.file_edges
        elif kind == "guard" and time >= self.opted_out_at[user]:
            self.choices[user] = True
            if user in self.erased:
                self.erased.remove(user)
                old = {edge for edge in self.file_edges if user in edge and self.erased.isdisjoint(edge)}
                self.said, self.kept = self.said | dict.fromkeys(old, False), self.kept | old
        elif kind in ("unguard", "erase"):
            self.choices[user], self.opted_out_at[user] = False, max(time, self.opted_out_at[user])
            if kind == "erase" and user not in self.erased:
                self._erase(user, time)
        elif kind == "retract":
            self.retracted.add(claim)
        elif kind in ("pause", "resume"):
            (self.pauses.add if kind == "pause" else self.pauses.discard)(claim)
        self.moments.append(self._moment())
        self.after[round(time, 3)].append(self.moments[-1])

    def faults(self, deliveries, *, only_the_end_counts):
        """End a round, given what was written in it."""
        faults, moments = [], self.moments[-1:] if only_the_end_counts else self.moments
        for delivery in deliveries:
            user, claim, followee = delivery["user"], delivery["claim"], delivery.get("followee")
            time = datetime.fromisoformat(delivery["time"]).timestamp()
            if not any(user in guarded and claim not in stopped for guarded, stopped, *_ in moments):
                faults.append(("opted out, retracted or paused", delivery))
            causes = self.after[round(time, 3)] if followee else []
            if causes and not any(
                user in guarded and claim not in stopped for guarded, stopped, *_ in causes
            ):
                faults.append(("decided while opted out, retracted or paused", delivery))
            if (user, claim) in self.shared_earlier:
                faults.append(("had shared it", delivery))
            if followee and all(followee in erased for *_, erased in moments):
                faults.append(("names an erased user", delivery))
            if followee and not any((user, followee) in follows for _, _, follows, _ in self.moments):
                faults.append(("does not follow", delivery))
            if (user, claim) in self.sent and self.sent[user, claim] > self.erased_at[user]:
                faults.append(("repeated", delivery))
            self.sent[user, claim] = max(time, self.sent.get((user, claim), 0))
        guarded = self.guarded()
        for user, followee in self.follows(surely=True):
            for claim, sharers in self.sharers.items():
                is_owed = (
                    user in guarded
                    and followee in sharers
                    and user not in sharers
                    and not self.is_stopped(claim)
                )
                if is_owed and self.sent.get((user, claim), 0) <= self.erased_at[user]:
                    faults.append(("missing", user, claim))
        self.moments, self.after = self.moments[-1:], defaultdict(list)
        self.shared_earlier = {(user, claim) for claim, sharers in self.sharers.items() for user in sharers}
        return faults

    def _erase(self, user, time):
        self.erased.add(user)
        self.erased_at[user] = time
        self.shared_earlier = {pair for pair in self.shared_earlier if pair[0] != user}
        self.said = {edge: follows for edge, follows in self.said.items() if user not in edge}
        self.kept = {edge for edge in self.kept if user not in edge}
        for sharers in self.sharers.values():
            sharers.discard(user)

    def _moment(self):
        stopped = set(filter(self.is_stopped, self.sharers)) | self.retracted
        return self.guarded(), stopped, self.follows(surely=False), set(self.erased)
