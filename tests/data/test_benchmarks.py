"""Loading benchmarks and held-out sets."""

from aapo.data.benchmarks import load_benchmark, name_sources
from aapo.data.options import ReaderOptions


def test_a_held_out_set_gets_the_prompt_template_where_it_fits(capsys):
    def first_prompt(template):
        options = ReaderOptions(prompt_template=template)
        return load_benchmark([{"problem": "q", "answer": 1}], options, None, None, is_held_out=True).problems[0].prompt

    assert first_prompt("say {question}") == "say q"
    assert first_prompt("{topic} {question}") == "q" and "asked without it" in capsys.readouterr().err


def test_a_held_out_set_keeps_its_system_message_under_the_prompt_template():
    rows, options = (
        [{"system": "Be brief.", "problem": "q", "answer": 1}],
        ReaderOptions(prompt_template="say {question}"),
    )
    (problem,) = load_benchmark(rows, options, None, None, is_held_out=True).problems
    assert problem.prompt == [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "say q"}]


def test_sets_of_one_name_are_all_kept():
    files = ["exam-3.csv", "a/exam.csv", "b/exam.csv"]
    assert list(name_sources(files).values()) == files
