from unittest.mock import Mock

import pytest

from aapo.sampling.weight_sync import InProcessWeightSync, WeightVersion

FIRST, SECOND, REFERENCE = WeightVersion("policy", 0), WeightVersion("policy", 1), WeightVersion("reference", 1)


def test_weights_are_loaded_only_when_the_sampler_holds_another_version():
    sampler = Mock()
    sync = InProcessWeightSync(sampler)
    for number, version in enumerate([FIRST, FIRST, SECOND, REFERENCE, REFERENCE]):
        sync.send(version, {"weight": number}.copy)
    sync.release()
    sync.send(REFERENCE, {"weight": 5}.copy)
    assert [dict(call.args[0])["weight"] for call in sampler.load.call_args_list] == [0, 2, 3, 5]
    assert sampler.release.call_count == 1 and sync.version == REFERENCE


def test_a_load_that_fails_leaves_no_version():
    sync = InProcessWeightSync(Mock(**{"load.side_effect": [None, MemoryError]}))
    sync.send(FIRST, dict)
    with pytest.raises(MemoryError):
        sync.send(SECOND, dict)
    assert sync.version is None
