import pytest

from aapo.reporting.balance import describe_idle_time
from aapo.reporting.runs import Run


@pytest.mark.parametrize(
    ("trainer", "sampler", "settings", "advice"),
    [
        (0.6, 0.05, {"num_samplers": 2}, "Sampling needs more devices"),
        (0.02, 0.6, {"num_samplers": 2}, "Training needs more devices"),
        (0.1, 0.1, {"server_url": "a"}, "in balance"),
        (0.5, 0.5, {"server_url": "a"}, "higher max_staleness"),
        (0.5, 0.5, {"server_url": "a", "max_staleness": 0}, "Set max_staleness"),
        (0.7, 0.3, {}, "sampling takes longer"),
        (0.8, 0.9, {}, "higher max_staleness"),
    ],
)
def test_the_advice_follows_from_the_idle_shares_after_the_first_step(trainer, sampler, settings, advice, tmp_path):
    first = {"trainer_idle_share": 1, "sampler_idle_share": 1, "step_seconds": 100}
    later = {"trainer_idle_share": trainer, "sampler_idle_share": sampler, "step_seconds": 1}
    (line,) = describe_idle_time(Run(tmp_path, {"max_staleness": 1} | settings, [first, later, later], []))
    assert f"idle {trainer:.0%} of the time, and the samplers {sampler:.0%}" in line and advice in line
