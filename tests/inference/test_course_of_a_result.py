import numpy as np

import gpuinar


def test_the_course_of_the_papers_segments_is_each_ones_rate():
    counts = np.repeat([4, 9], 20) + np.tile([0, 2], 20)
    result = gpuinar.score(counts, [20], [1, 1])
    np.testing.assert_allclose(result.course, np.repeat([5, 10], 20))
    assert [segment.slope for segment in result.segments] == [0, 0]


def test_a_summary_survives_a_change_of_level_that_beats_feedback():
    result = gpuinar.fit(gpuinar.example("coal"), feedback=True)
    assert result.level_only and "1892" in result.summary()
