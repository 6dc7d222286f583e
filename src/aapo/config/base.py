"""The base class of all settings, and the settings that several commands share."""

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from aapo.config.fields import ChatTemplateText, DtypeName, IsoDate, PathText, Section, Strings, setting
from aapo.data.messages import TEMPLATE_DATE
from aapo.data.options import READER_VERSION
from aapo.errors import AapoError, did_you_mean
from aapo.utils.text import read_text

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part", bound="DataclassInstance")

_NUMBER_TYPES = (int, float, int | None, float | None)


class Settings(BaseModel):
    """A frozen set of settings. A subclass declares each of its fields with `setting`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings from the user's values, or raise an `AapoError` that says which are wrong."""
        for name, value in values.items():
            if name not in cls.model_fields:
                hint = did_you_mean(name, cls.model_fields) or " --help lists the settings."
                raise AapoError(f"Unknown setting '{name}'.{hint}")
            if isinstance(value, bool) and cls.model_fields[name].annotation in _NUMBER_TYPES:
                raise AapoError(f"{name} cannot be {value}: it takes a number.")
        try:
            return cls(**values)
        except ValidationError as error:
            # A setting that takes several types fails once for each, and any error is more useful than a wrong type.
            details = sorted(error.errors(), key=lambda detail: not detail["type"].endswith("_type"))
            by_setting = {detail["loc"][0]: _describe_error(detail) for detail in details}
            raise AapoError("\n".join(by_setting.values())) from None

    @classmethod
    def fields_by_section(cls) -> dict[Section, dict[str, FieldInfo]]:
        """Group the fields by topic, in the order of `Section`. Sections with no field are left out."""
        sections: dict[Section, dict[str, FieldInfo]] = {section: {} for section in Section}
        for name, field in cls.model_fields.items():
            assert isinstance(field.json_schema_extra, dict), f"{name} must be declared with setting()"
            sections[Section(str(field.json_schema_extra["section"]))][name] = field
        return {section: members for section, members in sections.items() if members}

    def replace(self, **changes: object) -> Self:
        """Return a copy with these values, which are not validated. They count as given by the user."""
        return self.model_copy(update=changes)

    def select(self, part: type[Part], **others: Any) -> Part:
        """Build the dataclass `part`. Each field takes its value from `others`, or else from the setting of its name.

        A property of the settings counts as a setting here.
        """
        names = [field.name for field in fields(part) if field.name not in others]
        return part(**{name: getattr(self, name) for name in names}, **others)


def _describe_error(detail: Mapping[str, Any]) -> str:
    """Reword one of pydantic's validation errors for the user."""
    name = detail["loc"][0]
    if detail["type"] == "missing":
        return f"{name} is not set. Give --{name.replace('_', '-')}, or a recipe that sets it."
    return f"{name} cannot be {detail['input']!r:.80}: {detail['msg'].replace('Input should', 'it should')}."


class ReaderSettings(Settings):
    """The settings that decide how the rows of a dataset become problems."""

    question_column: str | None = setting(
        None, Section.DATA, "Column that holds the question; a.b names a nested field. By default, it is detected."
    )
    answer_column: str | None = setting(
        None, Section.DATA, "Column that holds the gold answer. By default, it is detected."
    )
    prompt_template: str | None = setting(
        None, Section.PROMPTS, "Text of the prompt, with column names in braces, such as '{passage} Q: {question}'."
    )
    choice_numbering: Literal["auto", "from_0", "from_1", "text"] = setting(
        "auto",
        Section.DATA,
        "How a number in the answer column names a multiple-choice option: as an index from 0, as an index from 1, "
        "or as the option's own text.",
    )
    dataset_config: str | None = setting(None, Section.DATA, "Configuration (subset) of a dataset on the hub.")
    dataset_split: str | None = setting(
        None, Section.DATA, "Split of a hub dataset or a folder. By default, train, or the only split there is."
    )
    encoding: str | None = setting(
        None, Section.DATA, "Encoding of text files, such as cp1251. By default, it is detected."
    )
    continue_final_message: bool = setting(
        False, Section.PROMPTS, "If a prompt ends with an assistant message, keep it for the model to continue."
    )
    build_prompt: bool | Literal["auto"] = setting(
        "auto",
        Section.PROMPTS,
        "Add a row's passage, choices and system text to its question. With auto they are added, unless the question "
        "is in a prompt or messages column and you use your own rewards or trl_prompts.",
    )
    trl_prompts: bool = setting(
        False, Section.PROMPTS, "Tokenise a prompt column as TRL does, so that plain text gets no chat template."
    )
    reader_version: int = setting(
        READER_VERSION,
        Section.PROMPTS,
        "Version of the rules that turn rows into prompts. Lower ones are for runs that an earlier release began.",
        ge=1,
        le=READER_VERSION,
    )

    @property
    def has_own_rewards(self) -> bool:
        """Whether the user's own code scores the completions, and so may read columns that the model must not see."""
        return False

    @property
    def needs_question(self) -> bool:
        """Whether every row must hold a question."""
        return True


class ModelSettings(ReaderSettings):
    """Which model to load and how to prompt it, for every command that samples."""

    model: PathText = setting(..., Section.MODEL, "The model: a hub id, a folder or a GGUF file.")
    model_revision: str | None = setting(None, Section.MODEL, "Branch, tag or commit of a model on the hub.")
    trust_remote_code: bool = setting(False, Section.MODEL, "Allow Python code that comes with the model to run.")
    device: Literal["auto", "cuda", "mps", "cpu"] = setting(
        "auto", Section.MEMORY, "Kind of device to compute on. With auto, a GPU is used if there is one."
    )
    dtype: DtypeName = setting(
        "auto", Section.MODEL, "Precision to compute in. With auto, it is bfloat16 where the hardware supports that."
    )
    seed: int = setting(42, Section.SAMPLING, "Random seed for the order of the data and for sampling.", ge=0)
    system_prompt: str | None = setting(None, Section.PROMPTS, "System message to add to prompts that have none.")
    system_prompt_file: PathText | None = setting(
        None, Section.PROMPTS, "Text file whose content is used in place of system_prompt."
    )
    chat_template: ChatTemplateText = setting(
        None,
        Section.PROMPTS,
        "A Jinja chat template, a file that holds one, or none to send text prompts exactly as they are. "
        "By default, the model's own template is used.",
    )
    chat_template_kwargs: dict[str, Any] = setting(
        {}, Section.PROMPTS, "Extra arguments for the chat template, such as enable_thinking."
    )
    template_date: IsoDate = setting(
        TEMPLATE_DATE, Section.PROMPTS, "Date that a chat template shows as today's, so that prompts never change."
    )
    stop: Strings = setting(
        [],
        Section.SAMPLING,
        "Strings that end a completion and are kept in it. "
        "On the command line, give each as its own argument, or all as one JSON list.",
    )
    top_k: int = setting(0, Section.SAMPLING, "Sample only among the k likeliest tokens. 0 turns this off.", ge=0)
    sampling_batch_size: int | None = setting(
        None, Section.SAMPLING, "Completions to sample at once. By default, the device and its memory decide.", ge=1
    )
    load_in_4bit: bool = setting(
        False, Section.MODEL, "Quantise the model to 4 bits with bitsandbytes. Training then needs lora_r."
    )
    use_vllm: bool | Literal["auto"] = setting(
        False, Section.SAMPLING, "Sample with vLLM in this process. With auto, vLLM is used where it can run the job."
    )
    vllm_gpu_memory_utilization: float | None = setting(
        None, Section.MEMORY, "Share of a GPU's memory for vLLM. By default, 0.9 of what is free.", gt=0, le=1
    )
    grade_truncated: Literal["marked", "any"] = setting(
        "marked",
        Section.REWARDS,
        "What counts as the answer of a completion that was cut off. With marked, only an answer marked as final, "
        "such as a boxed one; with any, its last number too.",
    )
    grader_timeout: float = setting(5.0, Section.REWARDS, "Seconds allowed for grading one completion.", gt=0)
    data_dir: PathText | None = setting(
        None, Section.DATA, "Folder with local copies of the built-in benchmarks. By default, they come from the hub."
    )

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings, and read `system_prompt_file` into `system_prompt`."""
        settings = super().from_dict(values)
        if settings.system_prompt_file:
            text = read_text(settings.system_prompt_file).strip()
            return settings.replace(system_prompt=text, system_prompt_file=None)
        return settings


class ServerSettings(Settings):
    """How to reach a server that samples in place of a local model."""

    server_url: str | None = setting(
        None, Section.SERVER, "URL of an OpenAI-compatible server to sample from, ending in /v1."
    )
    server_model: str | None = setting(None, Section.SERVER, "Name of the model on the server, if it serves several.")
    server_timeout: float = setting(
        600.0, Section.SERVER, "Seconds without a response after which a request is sent again.", gt=0
    )
    server_retries: int = setting(
        8, Section.SERVER, "Times to retry a failed request. Eight retries take about three minutes.", ge=0, le=100
    )
