"""MMLU (Hendrycks et al., 2021), scored by the likelihood of each answer's letter after the benchmark's own prompt."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from aapo.config.evaluation import EvalSettings
from aapo.data.benchmarks import find_benchmark_folder
from aapo.data.io.sources import Location, read_source
from aapo.data.io.tables import read_csv_records
from aapo.errors import AapoError
from aapo.evaluation.tasks import EvaluatedModel
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.models.loading.source import ModelSource
from aapo.scores import intervals
from aapo.scores.sampled import Samples
from aapo.utils.storage import digest
from aapo.utils.text import read_lines

LETTERS = ("A", "B", "C", "D")
_QUESTIONS_PER_BATCH = 8


@dataclass(frozen=True)
class Question:
    """A multiple-choice question. The names of its fields are part of an evaluation's stored fingerprint."""

    subject: str
    text: str
    choices: Sequence[str]
    answer: str  # This is one of LETTERS.

    def render(self) -> str:
        """Return the question and its lettered choices, ending in "Answer:"."""
        choices = "".join(f"\n{letter}. {choice}" for letter, choice in zip(LETTERS, self.choices, strict=True))
        return f"{self.text.strip()}{choices}\nAnswer:"


class _Prompt(NamedTuple):
    """A question's whole prompt, ready for the model."""

    text: str
    tokens: PromptGroup  # This has one completion for each letter.
    shots: int  # This is the number of worked examples in the prompt.


def read_questions(split: str, settings: EvalSettings) -> dict[str, list[Question]]:
    """Return a split's questions by subject, from `data_dir` if it has them and otherwise from the hub."""
    folder = find_benchmark_folder("mmlu", settings.data_dir)
    by_subject: dict[str, list[Question]] = defaultdict(list)
    if folder is None:
        for _, row in read_source(Location("cais/mmlu", "all", split), ()):
            question = Question(row["subject"], row["question"], row["choices"], LETTERS[row["answer"]])
            by_subject[question.subject].append(question)
    else:
        for path in sorted(folder.glob(f"{split}/*_{split}.csv")):
            subject = path.stem.removesuffix(f"_{split}")
            by_subject[subject] = list(_read_csv(path, subject, settings.encoding))
    if not any(by_subject.values()):
        raise AapoError(f"{folder} has no questions. It should hold {split}/SUBJECT_{split}.csv files.")
    return by_subject


def _read_csv(path: Path, subject: str, encoding: str | None) -> Iterator[Question]:
    """Yield the questions in one of the benchmark's original CSV files, which have no header."""
    for number, cells in read_csv_records(path, read_lines(path, encoding), ",", trim=False):
        if any(cells):
            if len(cells) != 6 or cells[5].strip() not in LETTERS:
                raise AapoError(f"{path}, row {number}, should hold a question, four choices and a letter A to D.")
            yield Question(subject, cells[0], cells[1:5], cells[5].strip())


class MmluTask:
    """The `Task` for MMLU. The model's answer is the letter that it finds likeliest, so nothing is sampled."""

    samples = 1
    max_model_len = 0  # No sampler is opened for this task.
    reward_fingerprint = ""
    is_graded = True

    def __init__(self, source: ModelSource, settings: EvalSettings) -> None:
        if settings.server_url:
            raise AapoError("MMLU is scored by likelihood, on local weights. Run it without server_url.")
        self.source, self.max_shots = source, settings.num_fewshot
        by_subject = read_questions("test", settings)
        self.questions = [question for questions in by_subject.values() for question in questions[: settings.limit]]
        self.examples = read_questions("dev", settings) if self.max_shots else defaultdict(list)
        for subject in by_subject:
            if len(self.examples[subject]) < self.max_shots:
                raise AapoError(f"MMLU's dev set has too few examples of {subject}. Lower num_fewshot.")
        self.size = len(self.questions)
        self.fingerprint = digest([asdict(question) for question in self.questions])

    def run(self, model: EvaluatedModel, indices: Sequence[int]) -> Iterator[tuple[int, list[dict[str, Any]]]]:
        """Answer the questions at these indices, and yield each one's index and its single row."""
        for start in range(0, len(indices), _QUESTIONS_PER_BATCH):
            batch = indices[start : start + _QUESTIONS_PER_BATCH]
            prompts = [self._build_prompt(self.questions[index]) for index in batch]
            for index, prompt, logprobs in zip(batch, prompts, _letter_logprobs(model, prompts), strict=True):
                question = self.questions[index]
                choice = LETTERS[logprobs.index(max(logprobs))]
                row = {
                    "subject": question.subject,
                    "prompt": prompt.text,
                    "shots": prompt.shots,
                    "logprobs": logprobs,
                    "answer": question.answer,
                    "choice": choice,
                    "correct": choice == question.answer,
                }
                yield index, [row]

    def scores(self, groups: Sequence[Samples]) -> dict[str, Any]:
        """Return the accuracy over all questions, that of each subject, and the mean over the subjects.

        Each of the `groups` holds the single row of one question.
        """
        by_subject = defaultdict(list)
        for (row,) in groups:
            by_subject[row["subject"]].append(float(row["correct"]))
        accuracies = {name: intervals.proportion(values) for name, values in by_subject.items()}
        return {
            "problems": len(groups),
            "samples": 1,
            "pass@1": asdict(intervals.proportion([float(row["correct"]) for (row,) in groups])),
            "subject_average": asdict(intervals.mean_of_scores(list(accuracies.values()))),
            "subjects": {
                name: {"problems": len(by_subject[name]), "pass@1": asdict(score)} for name, score in accuracies.items()
            },
        }

    def _build_prompt(self, question: Question) -> _Prompt:
        """Return the question's prompt, with as many of the worked examples as fit the model's context."""
        topic = question.subject.replace("_", " ")
        opening = f"The following are multiple choice questions (with answers) about {topic}.\n\n"
        for shots in range(self.max_shots, -1, -1):
            examples = [
                f"{example.render()} {example.answer}\n\n" for example in self.examples[question.subject][:shots]
            ]
            text = opening + "".join(examples) + question.render()
            texts = [text, *(f"{text} {letter}" for letter in LETTERS)]
            prompt_ids, *answered_ids = self.source.tokenizer(texts, verbose=False)["input_ids"]
            if not self.source.context_length or len(prompt_ids) < self.source.context_length:
                # If a letter merges into the prompt's last token, that token is the one to score.
                letter_ids = [ids[len(prompt_ids) :] or ids[-1:] for ids in answered_ids]
                return _Prompt(text, PromptGroup(prompt_ids, letter_ids), shots)
        raise AapoError(f"A question of {question.subject} does not fit the model's context. Use a larger model.")


def _letter_logprobs(model: EvaluatedModel, prompts: Sequence[_Prompt]) -> list[list[float]]:
    """Return the log-probability of each of the four letters after each prompt, from one forward pass."""
    groups = [prompt.tokens for prompt in prompts]
    token_logprobs = completion_logprobs(*model.model_and_capabilities, groups, 1.0)
    lengths = [len(letter_ids) for group in groups for letter_ids in group.completions]
    token_logprobs = token_logprobs[: sum(lengths)]  # On a Mac, padding follows them.
    sums = [letter.sum().item() for letter in token_logprobs.split(lengths)]
    return [sums[start : start + len(LETTERS)] for start in range(0, len(sums), len(LETTERS))]
