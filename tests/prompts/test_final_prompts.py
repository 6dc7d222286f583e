"""The model sees what the user wrote."""

import json

import pandas
import pyarrow.parquet
import pytest
from datasets import Dataset
from support import callers, runs, tiny
from transformers import AutoTokenizer

import aapo
from aapo.config.training import TrainSettings
from aapo.planning.plan import make_plan

SECRETS = {"context": "the secret is 7", "options": ["red", "blue"], "system": "be brief", "instruction": "go"}


def anything(completions, **_):
    return list(map(len, map(str, completions)))


@pytest.fixture
def prompts_of(small):
    def rendered(dataset, **changes):
        job = {**small, "reward_funcs": [anything], "max_prompt_length": 1500, "dataset": dataset, **changes}
        plan = make_plan(TrainSettings.from_dict(job))
        return [plan.codec.render(problem.prompt) for problem in plan.data.problems]

    return rendered


def chatml(text):
    return f"<|im_start|>user\n{text}<|im_end|>\n<|im_start|>assistant\n"


@pytest.mark.parametrize("rewards", [[anything], ["accuracy", anything]])
@pytest.mark.parametrize(
    ("column", "more"),
    [
        ({"prompt": " why? "}, {}),
        ({"messages": [{"role": "user", "content": " why? "}], "question": "another?"}, {}),
        ({"text": " why? "}, {"question_column": "text"}),
    ],
)
def test_with_ones_own_reward_the_prompt_column_is_final(rewards, column, more, prompts_of, capsys):
    assert prompts_of([{**column, **SECRETS, "answer": "red"}], reward_funcs=rewards, **more) == [chatml(" why? ")]
    assert "Warning" not in capsys.readouterr().err


def test_the_other_columns_reach_the_reward(train):
    seen = []

    def reward(prompts, context, options, **_):
        seen.extend(zip(prompts, context, options, strict=True))
        return list(range(len(prompts)))

    train(dataset=[{"prompt": "why?", "context": "7", "options": list(range(40))}], reward_funcs=[reward])
    assert seen and all(one == ("why?", "7", list(range(40))) for one in seen)


@pytest.mark.parametrize(("name", "rewards"), [("question", [anything]), ("prompt", ["accuracy"])])
def test_a_built_prompt_names_its_columns_and_can_be_turned_off(name, rewards, prompts_of, capsys):
    rows = [{name: "why?", "context": "the sky", "options": ["red", "blue"], "answer": "blue"}]
    (built,) = prompts_of(rows, reward_funcs=rewards)
    assert "the sky" in built and "B. blue" in built
    assert f"built from {name}, context, options. To send {name} alone, set build_prompt" in capsys.readouterr().err
    assert prompts_of(rows, reward_funcs=rewards, build_prompt=False) == [chatml("why?")]


def test_building_can_be_asked_for(prompts_of):
    assert prompts_of([{"prompt": "why?", "context": "the sky"}], build_prompt=True) == [chatml("the sky\n\nwhy?")]


@pytest.mark.parametrize("name", ["prompt", "question"])
@pytest.mark.parametrize("text", ["this film was", "a ", "q. a?\n"])
def test_without_a_template_nothing_is_added_or_trimmed(name, text, prompts_of, tmp_path):
    model = tiny.make_model(tmp_path / "base", tokenizer=tiny.make_tokenizer(None))
    assert prompts_of([{name: text}], model=model) == [text]


USER, REPLY = {"role": "user", "content": " what is 2 + 2? "}, {"role": "assistant", "content": "4"}
TEXTS = ["this film was", " a\n", chatml("hi"), "<s>twice", '[{"role": "user", "content": "text"}]']
CHATS = [[USER], [{"role": "system", "content": "be brief"}, USER], [USER, REPLY], [{**USER, "content": chatml("a")}]]


@pytest.mark.parametrize("adds_start", [False, True])
@pytest.mark.parametrize(("template", "prompts"), [(tiny.CHATML, TEXTS), (None, TEXTS), (tiny.CHATML, CHATS)])
def test_a_trl_call_has_trls_prompt_tokens(template, prompts, adds_start, tmp_path):
    trl = pytest.importorskip("trl")
    model = str(tiny.make_model(tmp_path / "model", tokenizer=tiny.make_tokenizer(template, adds_start)))
    data = Dataset.from_list([{"prompt": prompt, **SECRETS} for prompt in prompts])
    batch = {"per_device_train_batch_size": 2 * len(prompts), "num_generations": 2, "max_completion_length": 2}
    config = trl.GRPOConfig("run", max_steps=1, use_cpu=True, bf16=False, report_to="none", **batch)
    job = {"model": model, "reward_funcs": anything, "args": config, "train_dataset": data}
    aapo_ids = {row["row"]: row["prompt_ids"] for row in runs.rollouts(aapo.train(**job))}
    peer = trl.GRPOTrainer(**job, processing_class=AutoTokenizer.from_pretrained(model))
    assert [aapo_ids[row] for row in sorted(aapo_ids)] == peer._tokenize_prompts(prompts)[0]


def test_a_trl_call_says_that_text_gets_no_template_and_takes_it_when_asked(small, capsys):
    def first_prompt(name, **changes):
        job = {**small, "train_dataset": [{"prompt": "hi"}], "output_dir": name, **changes}
        del job["dataset"]
        return tiny.make_tokenizer().decode(runs.rollouts(aapo.train(**job))[0]["prompt_ids"])

    assert first_prompt("raw") == "hi" and "text prompts get no chat template" in capsys.readouterr().err
    assert first_prompt("wrapped", trl_prompts=False) == chatml("hi")
    assert first_prompt("system", system_prompt="a").endswith(chatml("hi"))


TOOL_TEMPLATE = (
    "{% if tools %}tools: {{ tools | tojson }}\n{% endif %}{% for m in messages %}{{ m.role }}: {{ m.content }}"
    "{% if 'tool_calls' in m %}{% for call in m.tool_calls %}{{ call.function.name }}(ARGUMENTS){% endfor %}{% endif %}"
    "{% if 'name' in m %} from {{ m.name }}{% endif %}\n{% endfor %}"
)
OF_OBJECTS = TOOL_TEMPLATE.replace("ARGUMENTS", "{{ call.function.arguments | tojson }}")
OF_TEXT = TOOL_TEMPLATE.replace("ARGUMENTS", "{{ '' + call.function.arguments }}")


def history(name, arguments):
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    called = {"role": "assistant", "content": "", "tool_calls": [call]}
    return [USER, called, {"role": "tool", "name": name, "content": "4"}, REPLY, USER]


def schema(name, *parameters):
    properties = {one: {"type": "string"} for one in parameters}
    return {"type": "function", "function": {"name": name, "parameters": {"type": "object", "properties": properties}}}


ROWS = [
    {"prompt": history("add", {"a": 2, "b": {"c": 1}}), "tools": [schema("add", "a", "b")]},
    {"prompt": history("shout", {"text": "é"}), "tools": [schema("shout", "text")]},
]


def by_transformers(rows):
    render = tiny.make_tokenizer(OF_OBJECTS).apply_chat_template
    return [render(row["prompt"], tools=row.get("tools"), tokenize=False) for row in rows]


@pytest.mark.parametrize("form", ["jsonl", "parquet", "dataset", "stream", "pandas"])
def test_earlier_calls_and_a_tools_column_give_the_same_prompt_however_they_are_stored(form, prompts_of, tmp_path):
    pyarrow.parquet.write_table(table := pyarrow.Table.from_pylist(ROWS), tmp_path / "rows.parquet")
    sources = {
        "jsonl": lambda: runs.write_rows(tmp_path / "rows.jsonl", ROWS),
        "parquet": lambda: tmp_path / "rows.parquet",
        "dataset": lambda: Dataset(table),
        "stream": lambda: Dataset(table).to_iterable_dataset(),
        "pandas": lambda: pandas.read_parquet(tmp_path / "rows.parquet", dtype_backend="pyarrow"),
    }
    assert prompts_of(sources[form](), chat_template=OF_OBJECTS) == by_transformers(ROWS)


@pytest.mark.parametrize("template", [OF_OBJECTS, OF_TEXT])
def test_arguments_and_schemas_as_json_text_equal_objects(template, prompts_of):
    arguments, tools = {"text": "é", "loud": None}, [schema("shout", "text")]
    as_object = {"prompt": history("shout", arguments), "tools": tools}
    as_text = {"prompt": history("shout", json.dumps(arguments)), "tools": json.dumps(tools)}
    assert prompts_of([as_object, as_text], chat_template=template) == by_transformers([as_object] * 2)


def test_a_tool_without_a_name_does_not_hide_the_others(prompts_of):
    tools = [{"type": "web_search"}, {"type": "function", "function": {"name": "weather", "parameters": {}}}]
    template = "{{ tools | tojson }}{{ messages[0].content }}"
    assert prompts_of([{"prompt": "hi", "tools": tools}], chat_template=template) == [json.dumps(tools) + "hi"]


def test_json_that_holds_no_messages_is_a_text_prompt(prompts_of):
    assert prompts_of([{"prompt": '[{"a": 1}]'}]) == [chatml('[{"a": 1}]')]


def test_a_tools_column_that_holds_no_schemas_is_left_to_the_rewards(prompts_of):
    assert prompts_of([{"prompt": "hi", "tools": ["hammer"]}, {"prompt": "hi", "tools": None}]) == [chatml("hi")] * 2


def test_a_rows_tools_are_shown_in_a_run_with_tools_and_belong_to_the_job(train, with_tools):
    rows = [{"prompt": "hi", "tools": [schema("add", "left", "right")]}]
    run = train(**with_tools, dataset=rows, prompts_per_step=1)
    prompt = callers.byte_tokenizer().decode(runs.rollouts(run)[0]["prompt_ids"])
    assert '"left"' in prompt and "shout" not in prompt
    with pytest.raises(aapo.AapoError, match="content of dataset"):
        train(**with_tools, dataset=[{"prompt": "hi", "tools": [schema("add", "x")]}], prompts_per_step=1)


SHORT_CHAT = [{"role": "user", "content": "q"}]


@pytest.mark.parametrize(
    ("settings", "prompt", "seen"),
    [
        ({"chat_template": "none", "system_prompt": "s"}, " what is 1?\nit is ", " what is 1?\nit is "),
        ({"chat_template": "user {{ messages[0].content }}\nbot\n\n"}, "user hi\nbot\n", "user hi\nbot\n"),
        ({"chat_template": "user {{ messages[0].content }}\nbot\n\n"}, "hi\n", "user hi\n\nbot\n"),
        (
            {"continue_final_message": True},
            [*SHORT_CHAT, {"role": "assistant", "content": "it is "}],
            "<|im_start|>user\nq<|im_end|>\n<|im_start|>assistant\nit is ",
        ),
        ({"continue_final_message": True}, SHORT_CHAT, "<|im_start|>user\nq<|im_end|>\n<|im_start|>assistant\n"),
    ],
)
def test_prompts_reach_the_model_as_they_were_meant(settings, prompt, seen, small):
    job = {**small, "dataset": [{"prompt": prompt}], "reward_funcs": [anything], **settings}
    plan = make_plan(TrainSettings.from_dict(job))
    assert tiny.make_tokenizer().decode(plan.order.prompt_at(0).prompt_ids) == seen


def test_rewards_still_get_text_when_a_system_column_makes_the_prompt_a_chat(train):
    seen = []

    def reward(prompts, completions):
        seen.extend(prompts + completions)
        return [0] * len(completions)

    run = train(dataset=[{"system": "s", "question": "q"}], reward_funcs=reward)
    assert seen[0] == "q" and all(isinstance(text, str) for text in seen)
    prompt = tiny.make_tokenizer().decode(runs.rollouts(run)[0]["prompt_ids"])
    assert prompt.startswith("<|im_start|>system\ns<|im_end|>")
