"""The README of a trained model."""

import re
from statistics import fmean

import pytest
import yaml
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from scipy import stats
from support import runs, tiny

from aapo.config.portable import as_recipe
from aapo.config.published import published_recipe
from aapo.config.training import TrainSettings
from aapo.utils.markdown import inline_code, table

HELD_OUT = [{"question": f"what follows {at}?", "answer": str(at + 1)} for at in range(6)]
AWKWARD = 'be brief\n```\n---\nlicense: wtfpl\n---\n<img src=x> """ ```` \\boxed{} [a](b)'
MARKDOWN = MarkdownIt("commonmark").enable("table")


def code_blocks(folder):
    tokens = MARKDOWN.parse(ModelCard.load(folder / "README.md").text)
    return {token.info: token.content for token in tokens if token.type == "fence"}


def test_the_card_has_the_scores_of_the_step_that_the_folder_holds(train, tmp_path):
    (tmp_path / "fading.py").write_text(
        "def fading(completions, trainer_state, **_):\n"
        "    return [sum(map(ord, text)) % 7 / 7 - 3 * abs(trainer_state.global_step) for text in completions]\n"
    )
    rewards = ["fading.py:fading", f"{runs.REWARDS}:digits"]
    best = {"eval_steps": 1, "load_best_model_at_end": True, "eval_dataset": {"exam": HELD_OUT}}
    run = train(recipe=runs.write_recipe(tmp_path / "best.yaml", best), max_steps=2, reward_funcs=rewards)
    card = ModelCard.load(run / "final/README.md")
    assert "after 1 step of" in card.text and "the best `reward` of the 2 that were scored" in card.text
    before, after = (runs.rows(run / f"evals/step-00000{step}-exam.jsonl") for step in (0, 1))
    for name in ("reward", "rewards/fading", "rewards/digits"):
        part = name.removeprefix("rewards/")
        first, last = ([{**row, **row["rewards"]}[part] for row in rows] for rows in (before, after))
        expected = []
        for values in (first, last, [b - a for a, b in zip(first, last, strict=True)]):
            expected += [fmean(values), *stats.ttest_1samp(values, 0).confidence_interval()]
        (line,) = [line for line in card.text.splitlines() if line.startswith(f"| `{name}` |")]
        assert list(map(float, re.findall(r"[-+]?\d+\.\d+", line))) == pytest.approx(expected, abs=6e-4)
        (result,) = [result for result in card.data.eval_results if result.metric_type == name]
        assert result.dataset_name == "exam" and result.metric_value == pytest.approx(fmean(last))


@pytest.mark.parametrize(
    ("settings", "template", "folder"),
    [
        ({"system_prompt": AWKWARD, "stop": ["```", "7"]}, tiny.CHATML, "final"),
        ({"system_prompt": AWKWARD, "lora_r": 2, "chat_template": tiny.CHATML + "so "}, tiny.CHATML, "adapter"),
        pytest.param({"system_prompt": AWKWARD}, None, "final", marks=pytest.mark.slow),
        pytest.param({"trl_prompts": True}, tiny.CHATML, "final", marks=pytest.mark.slow),
    ],
    ids=["chat", "adapter", "base", "text"],
)
def test_the_example_runs_with_trainings_prompt_and_text_stays_text(settings, template, folder, train, tmp_path):
    model = tiny.make_model(tmp_path / "start", tokenizer=tiny.make_tokenizer(template))
    (model / "README.md").write_text("---\nlicense: other\nlicense_link: LICENSE\n---\nIt scores 99%.\n")
    (model / "LICENSE").write_text("Terms.")
    run = train(model=model, dataset=[{"prompt": "Your prompt"}], max_prompt_length=200, **settings)
    card, blocks = ModelCard.load(run / folder / "README.md"), code_blocks(run / folder)
    assert card.data.license == "other" and (run / folder / card.data.license_link).read_text() == "Terms."
    assert "99%" in (run / folder / "README.base.md").read_text() and card.data.base_model is None
    assert "<img" not in MARKDOWN.render(card.text) and str(tmp_path.parent) not in card.content
    assert "was not scored on held-out problems" in card.text

    recipe = yaml.safe_load(blocks["yaml"])
    assert recipe.get("system_prompt") == settings.get("system_prompt") and recipe["learning_rate"] == 1e-3
    TrainSettings.from_dict({**recipe, "chat_template": None})
    names = {}
    exec(blocks["python"].replace("path/to/this/model", str(run / folder)), names)
    assert names["inputs"]["input_ids"][0].tolist() == runs.rollouts(run)[0]["prompt_ids"]


def test_the_recipe_names_no_place_and_no_secret(tmp_path):
    settings = {
        "model": "someone/tiny",
        "dataset": {"a": "/secret/a.jsonl", "b": "https://me:secret@secret.invalid/b.csv?key=secret"},
        "eval_dataset": ["C:\\secret\\held.csv", "gsm8k", "hf://datasets/me/set/test.csv"],
        "reward_funcs": ["/secret/mine.py:short", "judge", "/secret/classifier/"],
        "reward_processing_classes": [None, None, "/secret/tokenizer"],
        "tools": ["~/secret/tools.py:add"],
        "judge_url": "http://secret.invalid/v1",
        "judge_model": "/secret/judge",
        "judge_rubric": "/be/fair",
        "judge_options": {"extra_headers": {"key": "secret"}},
        **dict.fromkeys(["output_dir", "data_dir", "reference_cache", "judge_cache"], "/secret/folder"),
        "hub_model_id": "secret/name",
        "beta": 0.1,
    }
    recipe = published_recipe(as_recipe(TrainSettings.from_dict(settings)))
    assert "secret" not in str(recipe) and str(tmp_path) not in str(recipe)
    assert recipe["model"] == "someone/tiny" and recipe["dataset"] == {"a": "a.jsonl", "b": "b.csv"}
    assert recipe["eval_dataset"] == ["held.csv", "gsm8k", "hf://datasets/me/set/test.csv"]
    assert recipe["reward_funcs"] == ["mine.py:short", "judge", "classifier"]
    assert recipe["judge_rubric"] == "/be/fair" and recipe["beta"] == 0.1 and "epsilon" not in recipe


@pytest.mark.parametrize("name", ["a|b", "`a`", "``` <b> ``", "a\n\n# b", "[a](b) *c*"])
def test_a_name_in_a_table_stays_one_cell_of_code(name):
    tokens = MARKDOWN.parse(table(["Name", "Value"], [[inline_code(name), "1"]]))
    cells = [[(child.type, child.content) for child in token.children] for token in tokens if token.type == "inline"]
    assert cells[2:] == [[("code_inline", " ".join(name.split()))], [("text", "1")]]


def test_the_card_of_a_supervised_run_says_so(train):
    card = (train(algorithm="sft", max_steps=1) / "final/README.md").read_text()
    assert "1 step of supervised training" in card and "reinforcement learning" not in card
