"""Small ClaimReview feeds."""

import json

LINK = "https://rumours.example/water"


def review(claim, *links, language="en", verdict="False", date=None, title=None):
    return {
        "@type": "ClaimReview",
        "url": f"https://checks.example/{claim}",
        "claimReviewed": f"The rumour {claim}",
        "headline": title or f"Not so ({language})",
        "inLanguage": language,
        "itemReviewed": {"identifier": claim, "appearance": [{"url": link} for link in links or [LINK]]},
        "reviewRating": {"alternateName": verdict},
        **({"datePublished": date} if date else {}),
    }


def publish(path, *reviews):
    """Replace the file at once, as a careful operator does."""
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(reviews))
    draft.replace(path)
    return path
