"""The HTML report, opened in real Chromium."""

import json
import random
import re
import shutil
import statistics

import pytest
import yaml
from scipy.stats import ttest_1samp, ttest_rel
from support import mixture_run, runs
from transformers import TrainerCallback

import aapo
from aapo.runs.folder import FORMAT_VERSION, MARKER
from aapo.utils.storage import lock_output_folder

pytestmark = pytest.mark.end_to_end

MARKUP = '</script><img src=x onerror="window.ran=1"><b>bold</b> <!-- scripts --> &amp;'
DESKTOP_WIDTH, PHONE_WIDTH = 1300, 390
# Loading and running Plotly is most of a page's cost. Tests that do not look at the drawing use this in its place.
PLOTLY_STUB = "const Plotly = { newPlot(plot, traces) { plot.data = traces; } };"


@pytest.fixture(scope="module")
def shared_run(model_folder, tmp_path_factory):
    """A finished run of three steps, with held-out scores. Tests that change it take a copy."""
    folder = tmp_path_factory.mktemp("shared")
    rows = [{"question": f"what is {i} + {7**i}?", "answer": str(i % 10)} for i in range(10)]
    problems = runs.write_rows(folder / "problems.jsonl", rows)
    return aapo.train(
        model=model_folder(),
        dataset=problems,
        eval_dataset=problems,
        reward_funcs=["accuracy", f"{runs.REWARDS}:digits"],
        prompts_per_step=3,
        num_generations=4,
        num_generations_eval=4,
        max_prompt_length=64,
        max_completion_length=12,
        max_steps=3,
        learning_rate=1e-3,
        dtype="float32",
        device="cpu",
        reference_cache=folder / "cache",
        output_dir=folder / "run",
    )


def copy_run(source, target, **changes):
    """Copy what a report reads of a run, and change settings in the copy's config.yaml."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("final", "checkpoints", "report.html"))
    settings = yaml.load((source / "config.yaml").read_text(), yaml.CSafeLoader)
    (target / "config.yaml").write_text(yaml.dump(settings | changes, Dumper=yaml.CSafeDumper))
    return target


@pytest.fixture
def run(shared_run, tmp_path):
    return copy_run(shared_run, tmp_path / "run")


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def report(browser, command, tmp_path, monkeypatch):
    """Return a function that opens the report of some folders. The page must make no request and raise no error."""
    page = browser.new_page(offline=True, viewport={"width": DESKTOP_WIDTH, "height": 800})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.endswith("report.html") or faults.append(request.url))

    def show(*folders, with_plotly=False):
        if not with_plotly:
            monkeypatch.setattr("aapo.reporting.page._read_plotly_script", lambda: PLOTLY_STUB)
        assert command("report", *folders)[0] == 0
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield show
    page.close()
    assert not faults


def chart(page, title):
    """Return the traces of the chart with this title."""
    return page.locator(f'h3:text-is("{title}") + div').evaluate("plot => plot.data")


def test_seeds_are_a_mean_in_a_band_and_scores_have_intervals(report, shared_run, small, problems, tmp_path):
    seeds = [copy_run(shared_run, tmp_path / f"all/aapo-{seed}", seed=seed) for seed in (0, 1)]
    metrics = runs.rows(seeds[1] / "metrics.jsonl")
    for row, change in zip(metrics, (0.1, -0.1, 0.2), strict=True):
        row["reward"] = row["sampled_reward"] = row["reward"] + change
    runs.write_rows(seeds[1] / "metrics.jsonl", metrics)
    aapo.train(shared_run / "config.yaml", algorithm="gpg", max_steps=1, output_dir=tmp_path / "all/gpg")
    aapo.evaluate(
        small["model"], problems, max_completion_length=4, num_generations=2, output_dir=tmp_path / "all/eval"
    )
    page = report(tmp_path / "all", with_plotly=True)
    band, mean, *others = chart(page, "Reward")
    rewards = list(zip(*([row["reward"] for row in runs.metrics(run)] for run in seeds), strict=True))
    assert mean["y"] == pytest.approx(list(map(statistics.mean, rewards)), rel=1e-4)
    assert band["y"] == pytest.approx([*map(max, rewards), *map(min, reversed(rewards))], rel=1e-4)
    assert [trace["name"] for trace in (mean, *others) if "name" in trace] == [
        "aapo: policy",
        "aapo: reference",
        "gpg: policy",
    ]
    assert [trace["x"] for trace in chart(page, "problems: pass@k")] == [[1, 2, 4], [1, 2, 4], [1, 2]]
    assert all(trace["error_y"]["array"][0] > 0 for trace in chart(page, "Latest scores (pass@1)"))
    assert page.locator(".charts h3").count() == page.locator(".js-plotly-plot").count() == 16
    assert sum("seed" in note for note in page.locator("section > .note:visible").all_inner_texts()) >= 2


def test_samples_show_both_answers_and_markup_stays_text(report, run, tmp_path):
    other = copy_run(run, tmp_path / "other", system_prompt="<b>x</b>")
    samples = [{**row, "completion": MARKUP, "question": MARKUP} for row in runs.rollouts(run)]
    runs.write_rows(run / "rollouts/step-000001.jsonl", samples)
    page = report(run, other, with_plotly=True)
    page.select_option("#step", "1")
    page.select_option("#prompt", index=1)
    for shown, sample in zip(page.locator("#samples tbody tr").all(), runs.groups(run)[1], strict=True):
        _, reward, reference, *numbers = shown.locator("td").all_text_contents()
        policy = shown.locator(".text").first.text_content()
        assert policy.removesuffix(" [cut off]") == MARKUP and reference == sample["ref_completion"]
        expected = [sample[name] for name in ("reward", "ref_reward", "group_advantage", "margin", "advantage")]
        assert list(map(float, [reward, *numbers])) == pytest.approx(expected, abs=1e-3)
    assert page.evaluate("window.ran") is None and page.locator("img, b").count() == 0
    assert "aapo, system_prompt=<b>x</b>" in page.locator(".legend button").all_text_contents()


def test_the_reward_chart_includes_the_groups_that_dynamic_sampling_discarded(report, train):
    given = []

    def rare(completions, **_):
        rewards = [float("7" in text) for text in completions]
        given.extend(rewards)
        return rewards

    run = train(algorithm="dapo", overlong_factor=0, reward_funcs=[rare])
    page = report(run)
    (line,) = chart(page, "Reward")
    assert page.get_by_text("groups that were kept").is_visible()
    assert line["y"] == pytest.approx([statistics.mean(given)], rel=1e-4)
    assert line["y"][0] < runs.metrics(run)[0]["reward"]


def test_clipped_ratios_are_drawn_only_where_there_are_any(report, train, shared_run):
    clipped = train("clipped", algorithm="gspo", steps_per_generation=4, learning_rate=0.01)
    (line,) = chart(report(shared_run, clipped), "Tokens whose ratio was clipped")
    assert line["y"] == pytest.approx([runs.metrics(clipped)[0]["clip_ratio"]], rel=1e-3) and line["y"][0] > 0


def test_a_reused_sample_is_marked(report, run):
    *others, last = runs.groups(run, 3)[0]
    runs.write_rows(run / "rollouts/step-000003.jsonl", [*others, {**last, "reused": True}])
    shown = report(run).locator("#samples tbody tr").all_text_contents()
    assert ["[from an earlier step]" in row for row in shown] == [False, False, False, True]


def test_a_conversation_is_shown_by_turn_with_its_calls_and_failures(report, train, with_tools):
    run = train(**with_tools, max_steps=2)
    page, samples = report(run), runs.groups(run, 2)[0]
    assert any(sample["tool_failures"] for sample in samples)
    assert page.locator(".details").count() == 0 and page.locator("#logged").is_hidden()
    for shown, sample in zip(page.locator("#samples tbody tr").all(), samples, strict=True):
        cell = shown.locator("td").first
        assert cell.locator(".turn").count() == len(sample["messages"])
        assert cell.locator(".turn.assistant").count() == sample["turns"]
        if not sample["tool_reply_truncated"]:  # A reply that did not fit is counted, but the model never read it.
            assert cell.locator(".turn.failed").count() == sample["tool_failures"]
    lines = {trace["name"]: trace["y"] for trace in chart(page, "Turns and tool calls per sample")}
    for label, name in {"turns": "turns", "calls": "tool_calls", "failed calls": "tool_failures"}.items():
        means = [statistics.mean(row[name] for row in runs.rollouts(run, step)) for step in (1, 2)]
        assert lines[label] == pytest.approx(means, rel=1e-4)


def numbers(text):
    return [float(number) for number in re.findall(r"[-+]?\d+\.\d+", text)]


def test_the_page_of_one_run_opens_with_its_scores_before_and_after(report, run):
    page = report(run)
    for tile, row in zip(page.locator("#outcome .tile").all(), runs.rows(run / "evals.jsonl"), strict=True):
        assert numbers(tile.text_content()) == pytest.approx([100 * end for end in row["pass@1"].values()], abs=0.06)
        assert tile.bounding_box()["y"] < 200
    assert not any("seed" in note for note in page.locator(".note:visible").all_inner_texts())


@pytest.fixture
def comparison(shared_run, tmp_path):
    """Return a function that fakes a comparison's folder. It takes, for each arm and seed, the scores by step.

    A run with no score at step 3 is still going.
    """
    before, after = runs.rows(shared_run / "evals.jsonl")

    def make(arms, name="grid", first_seed=0):
        root = tmp_path / name
        root.mkdir()
        (root / "compare.json").write_text(json.dumps({"format_version": 1, "arms": list(arms)}))
        for index, (arm, seeds) in enumerate(arms.items()):
            for seed, scores in enumerate(seeds, first_seed):
                folder = root / arm.replace(" ", "_") / f"seed-{seed}"
                copy_run(shared_run, folder, seed=seed, temperature=1 + index / 10)
                later = [
                    {**after, "step": step, "pass@1": {"value": score, "low": score - 0.1, "high": score + 0.1}}
                    for step, score in scores.items()
                ]
                runs.write_rows(folder / "evals.jsonl", [before, *later])
                if 3 not in scores:
                    (folder / "run.json").write_text('{"format_version": 2}')
        return root

    return make


def test_arms_that_have_not_ended_are_compared_at_one_step(report, comparison):
    control = [{1: 0.2, 3: 0.8}, {1: 0.3, 3: 0.8}]
    page = report(comparison({"control": control, "begun": [{}, {}], "going": [{1: 0.3}, {1: 0.5}]}))
    _, going, begun = page.locator(".arm:not(.heading)").all_text_contents()
    assert "both at step 1" in going and numbers(going)[0] == pytest.approx(15)
    assert "not yet comparable" in begun and "4 of 6 runs have not ended" in page.text_content("#outcome")


def test_runs_that_a_callback_stopped_count_at_their_own_ends(report, train, problems):
    class StopAt(TrainerCallback):
        def __init__(self, step):
            self.step = step

        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == self.step

    def length(completions, **_):
        return [len(text) / 10 for text in completions]

    common = {"eval_dataset": problems, "reward_funcs": [length], "learning_rate": 0.01}
    control = [train(f"whole-{seed}", seed=seed, max_steps=1, **common) for seed in (0, 1)]
    stopped = [
        train(f"cut-{seed}", seed=seed, algorithm="gpg", max_steps=3, callbacks=[StopAt(seed + 1)], **common)
        for seed in (0, 1)
    ]
    page = report(*control, *stopped)
    stopped_rewards, control_rewards = (
        [runs.rows(run / "evals.jsonl")[-1]["reward"] for run in arm] for arm in (stopped, control)
    )
    row = page.locator(".arm:not(.heading)").last.text_content()
    assert "2 seeds, step 1 to 2" in row and "not ended" not in page.text_content("#outcome")
    assert (
        numbers(row)[0]
        == pytest.approx(statistics.mean(stopped_rewards) - statistics.mean(control_rewards), abs=6e-4)
        != 0
    )


def stop(folder, step):
    """Make a run look as if a callback had stopped it at this step."""
    runs.write_rows(folder / "metrics.jsonl", runs.rows(folder / "metrics.jsonl")[:step])
    (folder / "run.json").write_text(json.dumps({"format_version": 2, "exported_step": step}))


def test_an_arm_is_scored_by_its_running_seeds_once_they_pass_a_stopped_one(report, comparison):
    root = comparison({"control": [{2: 0.3, 3: 0.9}] * 3, "mixed": [{1: 0.1}, {2: 0.4}, {2: 0.6}]})
    stop(root / "mixed" / "seed-0", 1)
    row = report(root).locator(".arm:not(.heading)").last.text_content()
    assert "both at step 2" in row and numbers(row)[0] == pytest.approx(20)


def test_of_two_runs_with_one_seed_the_longer_counts_in_either_order(report, comparison):
    whole, cut = comparison({"a": [{3: 0.6}]}), comparison({"a": [{1: 0.2}]}, "more")
    stop(cut / "a" / "seed-0", 1)
    for folders in [(whole, cut), (cut, whole)]:
        text = report(*folders).text_content("#outcome")
        assert "After 3 steps60.0%" in text and "repeats another's settings and seed" in text


def test_one_seed_is_not_called_paired(report, comparison):
    text = report(comparison({arm: [{3: 0.5}] for arm in "abc"})).locator("#outcome").inner_text()
    assert "unpaired" in text and "Thin" not in text


def test_comparisons_that_are_shown_together_keep_their_names_and_control(report, comparison):
    arms = {"zeta": [{3: 0.5}], "alpha": [{3: 0.6}]}
    page = report(comparison(arms), comparison(arms, "more", first_seed=1))
    rows = page.locator(".arm:not(.heading) > :first-child").all_text_contents()
    assert rows == ["zeta 2 seeds, step 3", "alpha 2 seeds, step 3"]


def test_arms_whose_names_clash_are_named_for_their_settings(report, comparison):
    page = report(comparison({"a": [{3: 0.5}], "b": [{3: 0.6}]}), comparison({"b": [{3: 0.5}]}, "more", first_seed=1))
    rows = page.locator(".arm:not(.heading) > :first-child").all_text_contents()
    assert rows == ["aapo, temperature=1.0 2 seeds, step 3", "aapo, temperature=1.1 1 seed, step 3"]


def assert_fits(page, width):
    """Assert that the page needs no sideways scrolling, and that each chart is drawn as wide as its box."""
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    measure = "plots => plots.map(plot => [plot, plot.querySelector('svg')].map(x => x.getBoundingClientRect().width))"
    widths = page.locator(".plot").evaluate_all(measure)
    assert widths and all(drawn == pytest.approx(box, abs=2) for box, drawn in widths)


def test_a_large_comparison_opens_with_the_differences_and_fits_the_screen(report, comparison):
    arms = ["the control", *(f"arm {number} with a name that goes on and on" for number in range(14))]
    generator = random.Random(0)
    scores = {arm: [0.3 + index / 100 + generator.random() / 20 for _ in range(3)] for index, arm in enumerate(arms)}
    root = comparison({arm: [{3: score} for score in seeds] for arm, seeds in scores.items()})
    page = report(root, with_plotly=True)
    control, *rows = page.locator(".arm:not(.heading)").all()
    assert "the control" in control.text_content() and len(rows) == 14
    for row in rows:
        arm_scores = scores[row.locator("strong").first.text_content()]
        expected = ttest_rel(arm_scores, scores[arms[0]]).confidence_interval()
        assert numbers(row.text_content())[1:3] == pytest.approx([100 * end for end in expected], abs=0.06)
    assert_fits(page, DESKTOP_WIDTH)
    page.set_viewport_size({"width": PHONE_WIDTH, "height": 800})
    page.reload()
    assert_fits(page, PHONE_WIDTH)
    page.locator("#training .arms button").nth(2).click()
    assert [trace["meta"]["arm"] for trace in chart(page, "Loss") if trace["visible"]] == [arms[2]]


def test_a_run_of_2000_steps_that_is_still_going_is_thinned(report, run):
    first = runs.rows(run / "metrics.jsonl")[0]
    runs.write_rows(
        run / "metrics.jsonl", [{**first, "step": step, "loss": step, "zero_advantage": 1} for step in range(1, 2001)]
    )
    with (run / "metrics.jsonl").open("a") as log:
        log.write('{"step": 2001, "lo')
    for step in range(2, 2001):
        shutil.copy(run / "rollouts/step-000001.jsonl", run / f"rollouts/step-{step:06d}.jsonl")
    page = report(run)
    (loss,) = chart(page, "Loss")
    assert len(loss["y"]) == 400 and loss["y"][-1] == 1998
    assert page.input_value("#step") == "2000" and "200 of the 2000" in page.text_content("#thinned")
    assert "No gradient for 2000 steps" in page.text_content("#outcome")


def test_a_report_overwrites_only_a_report(command, shared_run, run, tmp_path):
    shutil.copy(shared_run / "report.html", run)
    assert command("report", run, "--output", run / "report.html")[0] == 0
    assert "is not a report" in command("report", run, "--output", run / "metrics.jsonl")[2]
    assert "holds no run" in command("report", tmp_path / "nothing")[2]
    assert runs.metrics(run) == runs.metrics(shared_run)


@pytest.fixture(scope="module")
def mixture(model_folder, tmp_path_factory):
    return mixture_run.train_once(model_folder(), tmp_path_factory.getbasetemp())


def test_each_reward_of_each_set_has_an_interval_a_curve_and_a_paired_difference(report, mixture):
    page = report(mixture)
    best = json.loads((mixture / "run.json").read_text())["best_step"]
    for index, name in enumerate(["shop", "poems"]):
        shown = {"reward": page.locator("#outcome .tiles").nth(index).text_content()}
        for row in page.locator("#outcome .figures").nth(index).locator("tr:has(td)").all():
            shown[row.locator("td").first.text_content()] = row.text_content()
        assert list(shown) == ["reward", "rewards/letters", "rewards/digits"]
        for measure, text in shown.items():
            assert numbers(text) == pytest.approx(
                mixture_run.before_after_change(mixture, name, measure, best), abs=6e-4
            )
            (curve,) = chart(page, f"{name}: {measure} by step")
            tests = [ttest_1samp(mixture_run.values(mixture, name, measure, step), 0) for step in curve["x"]]
            tops = [y + above for y, above in zip(curve["y"], curve["error_y"]["array"], strict=True)]
            assert curve["x"] == [0, 2, 4, 6]
            assert tops == pytest.approx([test.confidence_interval().high for test in tests], rel=1e-3)
    text = page.inner_text("body")
    assert f"final/ holds step {best} of the 6" in text and f"The best checkpoint on disk is step {best}," in text
    assert "after step 2: learning_rate (0.02 -> 0.01)" in text and "under way" not in text
    assert not re.search("gold|accura|correct", text, re.IGNORECASE)


@pytest.mark.slow
def test_a_mixture_shows_each_dataset_and_what_its_rewards_logged(report, mixture):
    page, metrics = report(mixture, with_plotly=True), runs.metrics(mixture)
    for trace in chart(page, "Reward, by dataset"):
        by_step = {step: runs.rollouts(mixture, step) for step in range(1, 7)}
        own = {
            step: [row["reward"] for row in rows if row["dataset"] == trace["name"]] for step, rows in by_step.items()
        }
        expected = {step: statistics.mean(rewards) for step, rewards in own.items() if rewards}
        assert dict(zip(trace["x"], trace["y"], strict=True)) == pytest.approx(expected, rel=1e-4)
    poems, shop = (trace["y"] for trace in chart(page, "Prompts in a step, by dataset"))
    assert 0 in poems and {one + other for one, other in zip(poems, shop, strict=True)} == {3}
    assert [trace["name"] for trace in chart(page, "Reward by part")] == ["digits", "letters"]

    assert page.locator("#logged h3").all_text_contents() == [mixture_run.METRIC]
    training, *held_out = page.locator("#logged .plot").evaluate("plot => plot.data")
    assert training["y"] == pytest.approx([row[mixture_run.METRIC] for row in metrics], rel=1e-4)
    assert [trace["x"] for trace in held_out] == [[0, 2, 4, 6]] * 2

    first = runs.rollouts(mixture, 6)[0]
    assert page.text_content("#question").startswith(f"Dataset: {first['dataset']}")
    assert page.locator(".details").first.locator("div").all_text_contents() == [
        f"rewards/letters {round(first['rewards']['letters'], 3):g}",
        f"rewards/digits {round(first['rewards']['digits'], 3):g}",
        f"verdict {first['verdict']}",
    ]
    assert page.evaluate("window.ran") is None and page.locator("img, b").count() == 0
    page.set_viewport_size({"width": PHONE_WIDTH, "height": 800})
    page.reload()
    assert_fits(page, PHONE_WIDTH)


def test_arms_can_be_compared_on_each_part_of_their_reward(report, mixture, tmp_path):
    shifts = [0.1, 0.2, 0.4]
    for seed, shift in enumerate(shifts):
        copy_run(mixture, tmp_path / f"all/a{seed}", seed=seed)
        other = copy_run(mixture, tmp_path / f"all/b{seed}", seed=seed, reward_weights=[1, 2])
        mixture_run.shift_scores(other, "rewards/digits", shift)
    page = report(tmp_path / "all")
    page.locator(".measures").first.get_by_text("rewards/digits").click()
    assert page.locator("#outcome h2").first.text_content().startswith("rewards/digits on shop")
    shown = numbers(page.locator(".arm:not(.heading)").nth(1).locator("> div").nth(1).text_content())
    assert shown == pytest.approx([statistics.mean(shifts), *ttest_1samp(shifts, 0).confidence_interval()], abs=6e-4)
    assert "compare the parts and not the totals" in page.text_content("#outcome")


def test_an_evaluation_shows_its_rewards_against_its_baseline(report, mixture, small, problems, tmp_path):
    results = aapo.evaluate(
        mixture / "final",
        problems,
        against=small["model"],
        reward_funcs=[mixture_run.letters, mixture_run.digits],
        max_completion_length=6,
        output_dir=tmp_path / "eval",
    )
    ours, theirs = results["benchmarks"]["problems"], results["against"]["benchmarks"]["problems"]
    page = report(tmp_path / "eval")
    for name in ("reward", "rewards/letters", "rewards/digits"):
        row = page.locator(f'#evaluations tr:has(td:text-is("problems: {name}"))').text_content()
        expected = [end for score in (ours[name], theirs[name], theirs["differences"][name]) for end in score.values()]
        assert numbers(row) == pytest.approx(expected, abs=6e-4)
        assert chart(page, f"Latest scores ({name})")[0]["y"] == pytest.approx([ours[name]["value"]], rel=1e-4)


def test_the_page_says_whether_an_unfinished_run_is_under_way(report, run):
    (run / MARKER).write_text(json.dumps({"format_version": FORMAT_VERSION}))
    assert "The run is stopped, at step 3 of 3" in report(run).text_content(".state")
    with lock_output_folder(run, MARKER, FORMAT_VERSION):
        assert "The run is under way, at step 3 of 3" in report(run).text_content(".state")


def test_a_supervised_run_shows_its_completions_and_no_advantages(report, train):
    page = report(train(algorithm="sft", max_steps=2))
    assert page.locator("#rollouts h2").inner_text() == "What was trained on"
    assert page.locator("#samples th:visible").all_inner_texts() == ["Completion"]
    assert "advantage" not in page.locator("body").inner_text().lower() and chart(page, "Loss")
