import pytest

from aapo.config.checking import CheckSettings
from aapo.config.comparison import CompareSettings
from aapo.config.data import DataSettings
from aapo.config.evaluation import EvalSettings, GradeSettings
from aapo.config.fields import Section
from aapo.config.training import ReferenceSettings, TrainSettings

OF_COMMANDS = [
    TrainSettings,
    ReferenceSettings,
    EvalSettings,
    GradeSettings,
    DataSettings,
    CompareSettings,
    CheckSettings,
]


@pytest.mark.parametrize("settings", OF_COMMANDS)
def test_every_setting_is_in_one_section_and_is_described_in_a_sentence(settings):
    sections = settings.fields_by_section()
    assert list(sections) == [section for section in Section if section in sections]
    assert sorted(name for fields in sections.values() for name in fields) == sorted(settings.model_fields)
    assert [name for name, field in settings.model_fields.items() if not field.description.endswith(".")] == []
