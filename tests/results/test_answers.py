import pandas as pd
import pytest

import gpuinar
from gpuinar.results.answers import Failure, NamedList


def test_looking_up_every_name_reads_each_a_few_times():
    class Counted(NamedList):
        reads = 0

        def _name_at(self, position):
            self.reads += 1
            return super()._name_at(position)

    answers = Counted(Failure(f"site {i}", "") for i in range(500))
    assert all(answers[f"site {i}"] is answers[i] for i in range(500))
    assert answers.reads <= 3 * 500


def test_names_follow_the_list_as_it_changes():
    answers = NamedList([Failure("a", "first"), Failure("b", "second")])
    assert answers["a"].error == "first"
    answers.reverse()
    assert answers["a"].error == "first"
    answers.append(Failure("a", "third"))
    with pytest.raises(KeyError, match="2 series are named 'a'"):
        answers["a"]


def test_two_alarming_series_of_one_name_are_two():
    burst = pd.Series([4, 6, 5] * 20 + [40], name="north")
    assert "2 with alarms, 0 without" in gpuinar.monitor_many([burst, burst]).summary()
