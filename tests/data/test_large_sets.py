"""A large training set is checked as it is drawn, and gives what checking it all at once gives."""

import pytest
from support import runs

import aapo
from aapo.config.training import TrainSettings
from aapo.data import loading
from aapo.data.schema import reader
from aapo.planning.plan import make_plan


@pytest.fixture
def deferred(monkeypatch):
    """Return a function after whose call any set of over 20 rows counts as large."""

    def begin():
        monkeypatch.setattr(loading, "_MAX_ROWS_CHECKED_UP_FRONT", 20)
        monkeypatch.setattr(loading, "_SAMPLE_PART_ROWS", 5)

    return begin


def sums(count):
    return [{"question": f"what is {at} + 1?", "answer": str(at + 1)} for at in range(count)]


def drawn(small, rows, count, **changes):
    plan = make_plan(TrainSettings.from_dict({**small, "dataset": rows, "reward_funcs": ["accuracy"], **changes}))
    return [(one.problem.number, one.prompt_ids, one.problem.golds) for one in map(plan.order.prompt_at, range(count))]


def test_a_large_set_trains_the_same_and_resumes(train, deferred):
    job = {"dataset": sums(25), "prompts_per_step": 9, "max_steps": 3, "max_completion_length": 4}
    whole = train("whole", **job)
    deferred()
    train(**{**job, "max_steps": 1})
    runs.assert_same_run(train(**job), whole)
    job["dataset"][23]["question"] = "another?"
    with pytest.raises(aapo.AapoError, match="content of dataset"):
        train(**job)


def with_faults():
    rows = sums(600)
    rows[7]["question"], rows[301]["answer"], rows[599]["question"] = "a" * 500, "", ""
    return rows


def with_choices():
    return [{"question": f"{at}?", "choices": ["a", "b", "c"], "answer": at % 3 + 1} for at in range(50)]


def with_verdicts():
    return [{**row, "answer": f"{at + 2}", "label": at % 2} for at, row in enumerate(sums(53))]


@pytest.mark.parametrize("make", [with_faults, with_choices, with_verdicts])
def test_a_large_set_leaves_out_the_same_rows_and_gives_the_same_golds(make, small, deferred):
    job = {"shuffle_dataset": False, "max_prompt_length": 200}
    count = 2 * len(make()) + 10  # This reaches into the third epoch.
    at_once = drawn(small, make(), count, **job)
    deferred()
    assert drawn(small, make(), count, **job) == at_once


def test_rows_that_fail_or_overlap_later_are_warned_of(small, deferred, capsys):
    deferred()
    rows = with_faults()
    drawn(small, rows, 600, eval_dataset=[rows[401]])
    notices = capsys.readouterr().err
    assert "row 8 is left out" in notices and "over 64 tokens" in notices and "row 302 is left out" in notices
    assert notices.count("overlaps the training data") == 1


def test_a_short_run_reads_few_of_the_rows(train, monkeypatch):
    read, numbers = reader.Reader.read, []
    monkeypatch.setattr(reader.Reader, "read", lambda *given: numbers.append(given[2]) or read(*given))
    rows = sums(50_000)
    rows[33_333]["rare"] = 1
    train(dataset=rows, reward_funcs=[lambda completions, rare, **_: list(map(len, completions))])
    assert len(numbers) < 2500
