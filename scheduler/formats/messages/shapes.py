"""The shape of every message. These types decode and encode them, and the JSON Schemas come from them."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from scheduler.core.events import Status
from scheduler.formats.limits import MAX_ID_LENGTH

IdText: TypeAlias = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
Id: TypeAlias = Annotated[IdText | int, Meta(description='Opaque text. The number 7 is the id "7".')]
Time: TypeAlias = Annotated[str | int | float, Meta(description="RFC 3339, or Unix seconds.")]
UtcTime: TypeAlias = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Harm: TypeAlias = Annotated[float, Meta(gt=0)]
Chance: TypeAlias = Annotated[float, Meta(ge=0, le=1)]


class Message(Struct, tag_field="type", omit_defaults=True, kw_only=True):
    time: Time


class Share(Message, tag="share"):
    """A user spreads a claim, or a link at which one appeared. The type may be left out."""

    user: Id
    claim: Id | None = None
    link: Annotated[str | list[str] | None, Meta(description="Without a claim: the post's links.")] = None
    posted: Annotated[Time | None, Meta(description="When it was really shared, if reported later.")] = None


class _Edge(Message, kw_only=True):
    follower: Id | None = None
    user: Id | None = None
    followee: Id


class Follow(_Edge, tag="follow"):
    """The follower starts to follow the followee. With a type, the follower may be given as `user`."""

    probability: Chance | None = None


class Unfollow(_Edge, tag="unfollow"):
    """The follower, who may be given as `user`, stops following the followee."""


class _Details(Message, kw_only=True):
    user: Id
    time_zone: Annotated[str | None, Meta(description="An IANA name, for quiet hours and the cap.")] = None
    language: Annotated[str | None, Meta(description="A BCP 47 tag, such as de or pt-BR.")] = None


class Guard(_Details, tag="guard"):
    """Schedule prebunks for this user from now on, unless they have opted out at a later time."""


class Profile(_Details, tag="profile"):
    """Set this user's time zone, language or both. It never guards anyone."""


class Erase(Message, tag="erase"):
    """Send this user nothing more, and forget their id, shares, follows and prebunks."""

    user: Id


class Unguard(Message, tag="unguard"):
    """Send this user nothing more."""

    user: Id


class Retract(Message, tag="retract"):
    """Send nothing more for this claim, even if it is shared again."""

    claim: Id


class Prebunk(Message, tag="prebunk"):
    """This claim's words in one language, or with no language in all. What it leaves out stays."""

    claim: Id
    title: str | None = None
    text: str | None = None
    link: str | None = None
    language: str | None = None
    appearances: Annotated[tuple[str, ...] | str, Meta(description="Links at which the claim appeared.")] = ()
    verdict: Annotated[str | None, Meta(description="The review's rating, delivered with the words.")] = None
    harm: Annotated[Harm | None, Meta(description="How much the claim matters. Never delivered.")] = None


class Pause(Message, tag="pause"):
    """Decide nothing for this claim, or without one for any claim, until a resume."""

    claim: Id | None = None


class Resume(Message, tag="resume"):
    """End the pause of this claim, or without one the pause of all claims."""

    claim: Id | None = None


class Mark(Message, tag="mark"):
    """This partition carries nothing more at or before this time. With `end`, the stream is over."""

    end: bool = False


Input: TypeAlias = (
    Share | Follow | Unfollow | Guard | Unguard | Profile | Erase | Retract | Prebunk | Pause | Resume | Mark
)


class Content(Struct, omit_defaults=True):
    """What the prebunk says."""

    title: str | None = None
    text: str | None = None
    link: str | None = None
    language: str | None = None
    verdict: Annotated[str | None, Meta(description="The review's rating, in its own words.")] = None


class Delivery(Struct, omit_defaults=True, gc=False):
    """Show this user the prebunk for this claim."""

    id: Annotated[str, Meta(description="The same in every run over the same input.")]
    user: str
    claim: str
    time: UtcTime
    reason: Literal["exposed", "early", "scheduled"]
    followee: Annotated[str | None, Meta(description="If exposed: whose share did it, unless withheld.")] = (
        None
    )
    risk: Annotated[Chance | None, Meta(description="If scheduled: the chance of ever being exposed.")] = None
    expected_exposure: Annotated[UtcTime | None, Meta(description="If scheduled: an early estimate.")] = None
    content: Content | None = None
    priority: Annotated[float | None, Meta(description="With --max-rate: higher is worth more.")] = None
    interrupt: Annotated[
        bool, Meta(description="Present only if false, as in quiet hours: show it, and do not push it.")
    ] = True
    shadow: Annotated[bool, Meta(description="Present only if true: a rehearsal. Show it to nobody.")] = False


class Claim(Struct):
    """A claim's status and present words. The latest message with its key replaces the earlier ones."""

    claim: str
    status: Status
    contents: Annotated[list[Content], Meta(description="One for each language. None once it is retracted.")]


class DeadLetter(Struct, omit_defaults=True):
    """A message that could not be used: why, where it stood, and how it began."""

    cause: str
    topic: str
    partition: int
    offset: int
    size: Annotated[int, Meta(description="Bytes in the whole message.")]
    value: Annotated[str | None, Meta(description="The message, or its start, if that is UTF-8.")] = None
    value_base64: Annotated[bytes | None, Meta(description="The same, if it is not.")] = None
