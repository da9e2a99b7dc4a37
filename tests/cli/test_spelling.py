import pytest

from gpuinar.cli.spelling import with_flags

NAMES = ("season", "spikes", "trend", "changes", "max_order", "method", "level", "time")
FLAGS = {name: "--" + name.replace("_", "-") for name in NAMES}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Try season=52.18.", "Try --season 52.18."),
        ("Try season=[7, 365.25], or season=None.", "Try --season 7,365.25, or --season none."),
        ("Use trend=True or spikes=False", "Use --trend or --spikes off"),
        ("Use changes='level', max_order=0.", "Use --changes level --max-order 0."),
        ("Choose one with time=. Try a lower max_order.", "Choose one with --time. Try a lower --max-order."),
        (
            "a.csv: level must be lower; the level must not.",
            "a.csv: --level must be lower; the level must not.",
        ),
        ("Use gpuinar.fit with method='hybrid'.", "Use --method hybrid."),
        ("Use --replace='(x)=0' (in Python, replace={'x)': 0} or None).", "Use --replace='(x)=0'."),
        (
            "A segment's fit needs max_order=1; see to_frame().",
            "A segment's fit needs --max-order 1; see --csv.",
        ),
    ],
)
def test_options_become_flags(message, expected):
    assert with_flags(FLAGS, message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "Read column 'max_order' of season=2020/max_order.csv: n = 5.",
        "Did not use \"it's trend=True\" or 'a (in Python, b)'.",
        "There is no flag for ga=None.",
    ],
)
def test_users_text_stays(message):
    assert with_flags(FLAGS, message) == message
