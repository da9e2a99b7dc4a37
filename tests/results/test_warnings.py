from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuinar
from gpuinar.results.warnings import notes_with_warnings

GUIDE = Path(__file__).resolve().parents[2] / "docs" / "guides" / "changes.md"
STEPS = np.arange(240)
CASES = {
    "The series is too short to show a change": ([1] * 8 + [9] * 7, "takes 20 observations, and it has 15"),
    "The minimum span holds a change back": (np.where(STEPS < 234, 3, 12), "at least 10 observations"),
    "The level wanders": (20 * 1.02**STEPS, "changes='level', max_order=0"),
    "A season is left in the residuals": (10 + 3 * np.sin(STEPS * np.pi / 6), "Try season=12,"),
    "Dependence is left in the residuals": (np.where(STEPS % 8, 5, 25), "try season=8."),
}


def warned(opening):
    counts = np.random.default_rng(0).poisson(CASES[opening][0])
    with pytest.warns(gpuinar.GpuinarWarning, match=opening) as caught:
        result = gpuinar.fit(counts, model="plain", max_order=1)
    assert len(caught) == 1
    return result


@pytest.mark.parametrize("opening", CASES)
def test_a_warning_names_its_remedy_and_is_in_the_guide(opening):
    (note,) = [note for note in warned(opening).notes if note.startswith(f"Warning: {opening}. ")]
    assert CASES[opening][1] in note
    assert opening in GUIDE.read_text("utf-8")


def test_a_warning_shows_once_whether_or_not_it_was_saved():
    result = warned("The level wanders")
    for notes in (result.notes, ("Sorted the rows.",), ("Warning: The level wanders. In other words.",)):
        saved = replace(result, notes=notes)
        text = saved.summary()
        assert text.count("The level wanders") == " ".join(saved.to_dict()["notes"]).count("wanders") == 1
        assert text.index("Model:") < text.index("Warning:") < text.index("Segment ")


def test_the_remedy_for_wandering_sets_feedback_aside():
    result = warned("The level wanders")
    with_feedback = replace(result, options=replace(result.options, feedback=True))
    assert "max_order=0 in place of feedback=True." in " ".join(
        notes_with_warnings(replace(with_feedback, notes=()))
    )


def test_a_series_without_room_is_not_said_to_have_no_change():
    result = warned("The series is too short to show a change")
    assert result.summary().startswith("No room for a change in 15 observations")
    assert not notes_with_warnings(gpuinar.score(result.counts, [], [1]))


def test_a_step_just_before_the_end_is_never_passed_over_in_silence():
    counts = np.random.default_rng(0).poisson([3] * 194 + [25] * 6)
    assert gpuinar.fit(counts, max_order=1).change_points == (194,)
    with pytest.warns(gpuinar.GpuinarWarning, match="minimum span"):
        result = gpuinar.fit(counts, max_order=1, min_span=10)
    assert "194 to 199" in result.notes[0] or result.intervals()[0][1] >= 194


def test_the_remedies_work():
    assert gpuinar.fit(warned("A season is left in the residuals").counts, season=12, max_order=1).notes == ()
    waves = np.random.default_rng(0).poisson(np.repeat([200, 260, 330, 260, 200, 150], 40))
    levels = gpuinar.fit(waves, changes="level", max_order=0)
    assert levels.change_points == pytest.approx((40, 80, 120, 160, 200), abs=1)
