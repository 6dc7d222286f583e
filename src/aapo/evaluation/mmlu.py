"""MMLU (Hendrycks et al., 2021) by the likelihood of each letter, in the benchmark's own prompt."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import local_folder
from aapo.data.io.sources import Location, read_source
from aapo.data.io.tables import read_cells
from aapo.errors import AapoError
from aapo.evaluation.tasks import Subject
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.models.loading.source import ModelSource
from aapo.scores import intervals
from aapo.scores.sampled import Samples
from aapo.utils.storage import digest
from aapo.utils.text import read_lines

LETTERS = ("A", "B", "C", "D")
_QUESTIONS_A_PASS = 8


@dataclass(frozen=True)
class Question:
    subject: str
    text: str
    choices: Sequence[str]
    answer: str

    def render(self) -> str:
        choices = "".join(f"\n{letter}. {choice}" for letter, choice in zip(LETTERS, self.choices, strict=True))
        return f"{self.text.strip()}{choices}\nAnswer:"


def read_questions(split: str, settings: EvalSettings) -> dict[str, list[Question]]:
    """By subject."""
    folder = local_folder("mmlu", settings.data_dir)
    found: dict[str, list[Question]] = defaultdict(list)
    if folder is None:
        for _, row in read_source(Location("cais/mmlu", "all", split), ()):
            found[row["subject"]].append(
                Question(row["subject"], row["question"], row["choices"], LETTERS[row["answer"]])
            )
    else:
        for path in sorted(folder.glob(f"{split}/*_{split}.csv")):
            subject = path.stem.removesuffix(f"_{split}")
            found[subject] = list(_read_csv(path, subject, settings.encoding))
    if not any(found.values()):
        raise AapoError(f"{folder} has no questions. It should hold {split}/SUBJECT_{split}.csv files.")
    return found


def _read_csv(path: Path, subject: str, encoding: str | None) -> Iterator[Question]:
    for number, cells in read_cells(path, read_lines(path, encoding), ",", trim=False):
        if any(cells):
            if len(cells) != 6 or cells[5].strip() not in LETTERS:
                raise AapoError(f"{path}, row {number}, should hold a question, four choices and a letter A to D.")
            yield Question(subject, cells[0], cells[1:5], cells[5].strip())


class MmluTask:
    samples = 1
    tokens = 0  # it needs no sampler

    def __init__(self, source: ModelSource, settings: EvalSettings) -> None:
        if settings.server_url:
            raise AapoError("MMLU is scored by likelihood, on local weights. Run it without server_url.")
        self.source, self.shots = source, settings.num_fewshot
        by_subject = read_questions("test", settings)
        self.questions = [question for questions in by_subject.values() for question in questions[: settings.limit]]
        self.examples = read_questions("dev", settings) if self.shots else defaultdict(list)
        for subject in by_subject:
            if len(self.examples[subject]) < self.shots:
                raise AapoError(f"MMLU's dev set has too few examples of {subject}. Lower num_fewshot.")
        self.size = len(self.questions)
        self.fingerprint = digest([asdict(question) for question in self.questions])

    def run(self, subject: Subject, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        for start in range(0, len(indices), _QUESTIONS_A_PASS):
            batch = indices[start : start + _QUESTIONS_A_PASS]
            prompts = [self._prompt(self.questions[index]) for index in batch]
            trees = [tree for _, tree, _ in prompts]
            sizes = [len(letter) for tree in trees for letter in tree.completions]
            sums = [piece.sum().item() for piece in completion_logprobs(*subject.loaded, trees, 1.0).split(sizes)]
            for place, (index, (prompt, _, shots)) in enumerate(zip(batch, prompts, strict=True)):
                question, logprobs = self.questions[index], sums[4 * place : 4 * place + 4]
                choice = LETTERS[logprobs.index(max(logprobs))]
                row = {"subject": question.subject, "prompt": prompt, "shots": shots, "logprobs": logprobs}
                yield (
                    index,
                    [
                        {
                            **row,
                            "answer": question.answer,
                            "choice": choice,
                            "correct": choice == question.answer,
                        }
                    ],
                )

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]:
        by_subject = defaultdict(list)
        for (row,) in groups:
            by_subject[row["subject"]].append(float(row["correct"]))
        subjects = {name: intervals.share(values) for name, values in by_subject.items()}
        return {
            "problems": len(groups),
            "samples": 1,
            "pass@1": asdict(intervals.share([float(row["correct"]) for (row,) in groups])),
            "subject_average": asdict(intervals.average(list(subjects.values()))),
            "subjects": {
                name: {"problems": len(by_subject[name]), "pass@1": asdict(one)} for name, one in subjects.items()
            },
        }

    def _prompt(self, question: Question) -> tuple[str, PromptGroup, int]:
        """With as many of the examples as fit the model's context."""
        topic = question.subject.replace("_", " ")
        opening = f"The following are multiple choice questions (with answers) about {topic}.\n\n"
        for shots in range(self.shots, -1, -1):
            examples = "".join(f"{one.render()} {one.answer}\n\n" for one in self.examples[question.subject][:shots])
            prompt = opening + examples + question.render()
            texts = [prompt, *(f"{prompt} {letter}" for letter in LETTERS)]
            ids, *continued = self.source.tokenizer(texts, verbose=False)["input_ids"]
            if len(ids) < (self.source.context or len(ids) + 1):
                return prompt, PromptGroup(ids, [whole[len(ids) :] or whole[-1:] for whole in continued]), shots
        raise AapoError(f"A question of {question.subject} does not fit the model's context. Use a larger model.")
