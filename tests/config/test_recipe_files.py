"""Reading recipe files: the user's own, and the built-in ones."""

import pytest

from aapo.config.recipes import built_in_recipes, read_recipe
from aapo.config.training import TrainSettings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_step: 3", "Did you mean 'max_steps'?"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is set twice"),
        ("a: [", "line 1"),
        ("- a", "not a recipe"),
        ("model: !!python/object/apply:os.getcwd []", "constructor"),
        ("a: " + "[" * 5000, "nested over"),
        ("a: &a [1, 1]\nb: [*a, *a]", "alias"),
        ("dataset: d", "model is not set"),
        ('model: "models\\0.5b"', "null character"),
        ('eval_dataset: ["sets\\01.csv"]', "null character"),
    ],
    ids=range(10),
)
def test_a_bad_recipe_gets_an_error_that_names_the_fault(text, message, command, tmp_path):
    (tmp_path / "bad.yaml").write_text(text)
    code, _, error = command("train", "bad.yaml")
    assert code == 1 and message in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_recipe_is_read_in_any_encoding_and_spelling(encoding, tmp_path):
    text = "Model: m\r\ndataset: d\r\n\r\nlearning-rate: 1e-6\r\nMax Steps: 010\r\n"
    text += "system_prompt: Réponds, s'il te plaît\r\n"
    (tmp_path / "recipe.yaml").write_bytes(text.encode(encoding))
    settings = TrainSettings.from_dict(read_recipe(tmp_path / "recipe.yaml"))
    assert (settings.learning_rate, settings.max_steps, settings.system_prompt) == (
        1e-6,
        10,
        "Réponds, s'il te plaît",
    )


def test_the_built_in_recipes_have_the_papers_settings():
    recipes = {
        name: TrainSettings.from_dict(read_recipe(name))
        for name in built_in_recipes()
        if name != "quickstart" and "testbed" not in name
    }
    assert {
        name: (
            s.num_generations,
            s.prompts_per_step,
            s.temperature,
            s.max_completion_length,
            s.warmup_ratio,
            s.learning_rate,
        )
        for name, s in recipes.items()
    } == {
        "r1-distill-qwen-1.5b": (6, 8, 0.7, 3584, 0.1, 1e-6),
        "qwen2.5-math-7b": (8, 32, 1.0, 3072, 0.03, 1e-6),
        "llama-3.2-1b": (8, 8, 1.0, 3072, 0.03, 1e-6),
        "llama-3.2-3b": (8, 8, 1.0, 3072, 0.03, 1e-6),
    }
