"""Loading benchmarks and held-out sets."""

from aapo.data.benchmarks import load_benchmark
from aapo.data.options import ReaderOptions


def test_a_held_out_set_gets_the_prompt_template_where_it_fits(capsys):
    def first_prompt(template):
        options = ReaderOptions(prompt_template=template)
        return load_benchmark([{"problem": "q", "answer": 1}], options, None, None, is_held_out=True).problems[0].prompt

    assert first_prompt("say {question}") == "say q"
    assert first_prompt("{topic} {question}") == "q" and "asked without it" in capsys.readouterr().err
