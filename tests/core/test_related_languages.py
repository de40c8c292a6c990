import pytest

from scheduler.core.contents import choose_version


@pytest.mark.parametrize(
    ("own", "expected"),
    [("zh-tw", "zh-Hant"), ("zh-hk", "zh-Hant"), ("zh-hans", "zh_CN"), ("iw-il", "he"), ("nb-no", "no")],
)
def test_a_language_is_found_under_its_other_tags(own, expected):
    languages = ("en", "zh_CN", "zh-Hant", "he", "no")
    assert choose_version(languages, own, None) == (languages.index(expected), "related")
