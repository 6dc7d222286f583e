import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import runs, tiny

from aapo.rollouts.cache import ReferenceCache
from aapo.rollouts.reference import ReferenceModel


@pytest.fixture
def loads(monkeypatch):
    """Grows whenever the reference's weights are asked for."""
    calls, weights = [], ReferenceModel.weights
    monkeypatch.setattr(ReferenceModel, "weights", lambda *arguments: calls.append(1) or weights(*arguments))
    return calls


def reference_texts(run, step=1):
    return {group[0]["row"]: [row["ref_completion"] for row in group] for group in runs.groups(run, step)}


def test_a_warm_run_equals_a_cold_one_and_one_with_no_cache_and_loads_no_reference(train, loads):
    off, cold = train("off", max_steps=5, reference_cache="none"), train("cold", max_steps=5)
    assert len(loads) == 5 + 2  # with a cache, the samples of all steps after the first fit in one batch
    warm = train("warm", max_steps=5)
    assert len(loads) == 7
    runs.assert_same_run(cold, warm)
    runs.assert_same_run(cold, off)


def test_the_reference_samples_ahead_but_not_past_the_end(train, loads, tmp_path):
    train(max_steps=5, sampling_batch_size=12)  # two steps at once
    assert len(loads) == 3 and len(list(tmp_path.glob("cache/reference/*/*"))) == 5 * 3


def test_the_first_update_comes_before_any_samples_for_later_steps(train, tmp_path):
    class Count:
        def on_step_end(self, *_, **__):
            cached.append(len(list(tmp_path.glob("cache/reference/*/*"))))

    cached = []
    train(max_steps=5, callbacks=[Count()])
    assert cached == [3, 15, 15, 15, 15]


def test_other_seeds_rewards_and_a_moved_model_share_the_cache(train, small, loads, tmp_path):
    train("first", prompts_per_step=10)
    moved = shutil.copytree(small["model"], tmp_path / "moved")
    train("second", prompts_per_step=5, max_steps=2, seed=1, reward_funcs="accuracy", model=moved)
    assert len(loads) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"temperature": 0.9},
        {"top_p": 0.9},
        {"top_k": 9},
        {"max_completion_length": 11},
        {"dtype": "bfloat16"},
        {"system_prompt": "a"},
    ],
    ids=str,
)
def test_other_sampling_settings_and_prompts_are_never_served(change, train, loads):
    train("first")
    train("second", **change)
    assert len(loads) == 2


def test_other_weights_at_the_same_path_are_never_served(train, loads, tmp_path):
    first = train("first", model=tiny.make_model(tmp_path / "model", seed=1))
    second = train("second", model=tiny.make_model(tmp_path / "model", seed=2))
    assert len(loads) == 2 and reference_texts(first) != reference_texts(second)


def test_each_epoch_has_new_samples_unless_reuse_is_on(train):
    fresh, reused = (
        train(f"r{reuse}", prompts_per_step=10, max_steps=2, reuse_reference=reuse) for reuse in (False, True)
    )
    assert reference_texts(fresh, 1) != reference_texts(fresh, 2)
    assert reference_texts(fresh, 1) == reference_texts(reused, 1) == reference_texts(reused, 2)


def test_the_expected_margin_with_two_samples_and_a_later_top_up(train):
    few = train("few", margin="expected", num_reference_generations=2)
    for row in runs.rollouts(few):
        gaps = [min(max(row["reward"] - ref, -0.2), 0.28) for ref in row["ref_rewards"]]
        assert len(gaps) == 2 and row["margin"] == pytest.approx(statistics.mean(gaps))
    runs.assert_same_run(train("topped-up"), train("fresh", reference_cache="none"))


def test_a_replaced_reference_follows_the_policy_and_stays_out_of_the_cache(train, tmp_path):
    settings = {"max_steps": 21, "learning_rate": 5e-3}
    moving = runs.metrics(train("moving", reference_update_steps=4, **settings))
    assert ReferenceCache(tmp_path / "cache/reference").size()[0] == 4 * 3
    frozen = runs.metrics(train("frozen", **settings))
    assert moving[:4] == frozen[:4]
    assert moving[-1]["ref_reward"] > frozen[-1]["ref_reward"] + 0.5


def test_the_command_fills_shows_and_clears_the_cache(command, train, small, loads, tmp_path):
    recipe = runs.write_recipe(
        tmp_path / "recipe.yaml", {**small, "max_steps": 5, "reference_cache": tmp_path / "ours"}
    )
    assert "Sampled 15 of 15 prompts" in command("reference", recipe)[2]
    assert "Sampled 0 of 15 prompts" in command("reference", recipe)[2]
    warm = train("warm", max_steps=5, reference_cache=tmp_path / "ours")
    assert not loads
    runs.assert_same_run(warm, train("cold", max_steps=5))
    (tmp_path / "ours/notes.txt").write_text("mine")
    assert "15 entries" in command("reference", recipe, "--size")[1]
    assert "removed 15 entries" in command("reference", "--clear", "--reference-cache", tmp_path / "ours")[1]
    assert [path.name for path in (tmp_path / "ours").rglob("*.*")] == ["notes.txt"]


def test_torn_and_altered_entries_are_drawn_again(train, tmp_path):
    cold = train("cold")
    torn, altered, swapped = (tmp_path / "cache/reference").rglob("*.json")
    swapped.write_bytes(torn.read_bytes())
    torn.write_bytes(torn.read_bytes()[:30])
    torn.with_name(torn.name + ".0a0a0a0a.partial").write_text("{")
    altered.write_text(altered.read_text().replace("[[", "[[9,"))
    runs.assert_same_run(cold, train("again"))


def test_readers_and_writers_at_once_see_only_whole_entries(tmp_path):
    def use(size):
        cache = ReferenceCache(tmp_path)
        assert cache.write("a" * 32, [[size] * 2000] * size)
        found = cache.read("a" * 32)
        return found == [[len(found)] * 2000] * len(found) and len(found) > 0

    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(use, range(1, 60)))


def test_a_cache_that_cannot_be_written_does_not_stop_training(train, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert len(runs.metrics(train(reference_cache=tmp_path / "file/cache"))) == 1
    assert "cannot be written" in capsys.readouterr().err
