import csv
import datetime
import gzip
import io
import json

import openpyxl
import pandas
import pytest
from datasets import Dataset, DatasetDict
from support import runs

from aapo.data.io.sources import Location, read_source
from aapo.data.loading import load_problems

PAIRS = [
    ("Café: what is 20 + 5?", "025"),
    ('Half, or "one; two"?\nSay.', "1/2"),
    ("Cost in €?", "1,000"),
    ("Sodium’s symbol?", "NA"),
]
ROWS = [{"question": question, "answer": answer} for question, answer in PAIRS]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def table(delimiter=",", header=("question", "answer"), above=(), between=()):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [*above, header, PAIRS[0], *between, *PAIRS[1:]]
    )
    return text.getvalue()


def read(source, **location):
    data = load_problems(Location(str(source) if hasattr(source, "exists") else source, **location))
    return [(problem.prompt, problem.answer) for problem in data.problems]


TEXTS = {
    "a.jsonl": JSONL,
    "blank.jsonl": "\n" + JSONL.replace("}\n", "}\n \n").rstrip(),
    "lines.json": JSONL,
    "array.json": json.dumps(ROWS, indent=2, ensure_ascii=False),
    "array.jsonl": json.dumps(ROWS),
    "pretty.jsonl": "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}),
    "pandas.json": pandas.DataFrame(ROWS).to_json(),
    "a.csv": table(),
    "semicolons.CSV": table(";"),
    "declared.csv": "sep=|\n" + table("|"),
    "a.tsv": table("\t"),
    "untidy.csv": table(";", (" Question ", "FINAL  Answer", ""), [["My sums, 2026"], []], [[], ["", ""]]),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\r\n")],
)
def test_text_files_give_the_same_problems_however_they_are_saved(name, encoding, line_end, tmp_path):
    content = TEXTS[name].replace("\n", line_end).encode(encoding)
    (tmp_path / name).write_bytes(content)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
    assert read(tmp_path / name) == read(tmp_path / f"{name}.gz") == PAIRS


@pytest.mark.parametrize(
    ("encoding", "question"),
    [
        ("cp1251", "Сколько будет два плюс два, если считать внимательно?"),
        ("gbk", "小明有三个苹果，他又买了一个，现在一共有多少个苹果？"),
    ],
)
def test_a_code_page_is_detected_with_a_notice_or_can_be_named(encoding, question, tmp_path, capsys):
    (tmp_path / "a.csv").write_bytes(f'question,answer\n"{question}",4\n'.encode(encoding))
    assert read(tmp_path / "a.csv") == read(tmp_path / "a.csv", encoding=encoding) == [(question, "4")]
    assert capsys.readouterr().err.count("a.csv, line 2, is not UTF-8") == 1


def test_binary_formats_and_objects(tmp_path):
    dataset = Dataset.from_list(ROWS)
    dataset.to_parquet(tmp_path / "a.parquet")
    DatasetDict(train=dataset, test=dataset.select([0])).save_to_disk(tmp_path / "saved")
    (tmp_path / "saved/train/cache-1.arrow").write_text("not data")
    pandas.DataFrame(ROWS).to_excel(tmp_path / "a.xlsx", startrow=2, index=False)
    for source in (ROWS, dataset, *(tmp_path / name for name in ("a.parquet", "saved", "saved/train", "a.xlsx"))):
        assert read(source) == PAIRS
    assert read(tmp_path / "saved", split="test") == PAIRS[:1]


def test_the_rows_of_several_shards_are_numbered_as_one_set(tmp_path):
    for shard in range(3):
        Dataset.from_list(ROWS).to_parquet(tmp_path / f"shards/train-0000{shard}-of-00003.parquet")
    rows = read_source(Location(str(tmp_path / "shards")), ())
    assert [number for number, _ in rows] == list(range(1, 3 * len(ROWS) + 1))


def test_a_sheets_numbers_are_read_as_shown_and_its_dates_are_refused(tmp_path, command):
    book = openpyxl.Workbook()
    for row in [("question", "answer"), ("a", 25), ("b", 0.5), ("c", 3)]:
        book.active.append(row)
    book.active["B2"].number_format, book.active["B3"].number_format = "000", "0%"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx") == [("a", "025"), ("b", "50%"), ("c", "3")]
    book.active.append(("d", datetime.date(2026, 1, 2)))
    book.save(tmp_path / "a.xlsx")
    assert "a.xlsx, row 5: the answer is the date" in command("data", "a.xlsx")[2]


def test_a_hub_id_goes_to_datasets(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "datasets.load_dataset", lambda *a, **_: calls.append(a) or DatasetDict(train=Dataset.from_list(ROWS))
    )
    assert read("openai/gsm8k") == PAIRS and calls == [("openai/gsm8k", "main")]


BAD = {
    "comma.csv": ("question,answer\nq,1\nq,1,000\n", "row 3, has more fields"),
    "quote.csv": ('question,answer\n"q,1\nr,2\n', "row 2: unexpected end"),
    "twice.csv": ("question,Answer,answer\nq,1,2\n", "two columns are called 'answer'"),
    "headless.csv": ("what?,1\nwho?,2\n", "no question column"),
    "broken.jsonl": (JSONL + '{"question": "q", \n' + JSONL, "line 5, is not valid JSON"),
    "twice.jsonl": ('{"question": "q", "answer": 1, "answer": 2}', "given twice"),
    "scalar.jsonl": (JSONL + "5\n", "row 5, is not an object"),
    "deep.jsonl": ('{"question": "q", "answer": ' + "[" * 40 + "]" * 40 + "}", "row 1, is nested over 32"),
    "deeper.jsonl": ("[" * 100_000, "nested over 32"),
    "long.jsonl": ('{"question": "' + "a" * 17_000_000, "over 16,000,000 characters"),
    "empty.jsonl": ("", "no rows"),
    "mixed.csv": ("question,answer\né,1\n".encode() + "é,2\n".encode("cp1252"), "line 3, is not UTF-8"),
    "stray.csv": ("question,answer\nRoë ".encode() + b"\xe9,1\n", "line 2, is not UTF-8, though"),
    "cut.jsonl.gz": (gzip.compress(JSONL.encode())[:-9], "cannot be read"),
    "cut.parquet": (b"PAR1 and no more", "damaged"),
    "cut.xlsx": (b"PK\x03\x04 and no more", "not a readable xlsx"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_broken_or_ambiguous_file_gets_an_error_with_the_cause(name, command, tmp_path):
    content, message = BAD[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    code, printed, error = command("data", name)
    assert (code, printed) == (1, "") and name in error and message in error


def test_an_incomplete_first_row_does_not_hide_the_rest():
    assert read([{"answer": "1"}, *ROWS]) == PAIRS


def verl(row):
    return row["prompt"][0]["content"], row["reward_model"]["ground_truth"]


# These are each set's size, and its question and gold as its README describes them.
REAL = {
    "aime24/test.jsonl": (30, lambda row: (row["problem"], row["answer"])),
    "amc23/test.jsonl": (40, lambda row: (row["problem"], str(row["answer"]))),
    "math500/test.jsonl": (500, lambda row: (row["problem"], row["answer"])),
    "gsm8k/test.jsonl": (1319, lambda row: (row["question"], row["answer"].split("####")[1])),
    "gsm8k/train.jsonl": (7473, lambda row: (row["question"], row["answer"].split("####")[1])),
    "mawps/test.jsonl": (2065, lambda row: (row["input"], str(row["target"]))),
    "olympiadbench/test.jsonl": (675, lambda row: (row["question"], row["final_answer"][0])),
    "simplelr_qwen_level3to5/train.parquet": (8521, verl),
    "simplelr_qwen_level3to5/test.parquet": (500, verl),
    "verl/deepscaler_sub.parquet": (1207, verl),
    "verl/lightr1_minerva.parquet": (272, lambda row: (verl(row)[0], verl(row)[1][0])),
}


@pytest.mark.parametrize("name", REAL)
def test_real_sets(name, data):
    size, expected = REAL[name]
    raw = runs.rows(data / name) if name.endswith("jsonl") else pandas.read_parquet(data / name).to_dict("records")
    problems = load_problems(Location(str(data / name))).problems
    assert len(problems) == size
    for problem in problems:
        question, gold = expected(raw[problem.number - 1])
        assert problem.question.strip() == question.strip()
        assert problem.answer.strip("$. ") == gold.strip("$. \n") or f"\\boxed{{{problem.answer}}}" in gold


def test_real_sets_whose_fields_need_putting_together(data):
    for (question, gold), row in zip(read(data / "svamp"), runs.rows(data / "svamp/test.jsonl"), strict=True):
        assert question.startswith(row["Body"].strip()) and question.endswith(row["Question"].strip())
        assert float(gold) == row["Answer"]
    for (_, gold), row in zip(read(data / "minerva_math"), runs.rows(data / "minerva_math/test.jsonl"), strict=True):
        assert row["solution"].rpartition("\\boxed{")[2].lstrip().startswith(gold)
    saved = Dataset.load_from_disk(data / "arrow/asdiv_2k/train")
    assert read(data / "arrow/asdiv_2k") == [(row["problem"].strip(), row["answer"]) for row in saved]
