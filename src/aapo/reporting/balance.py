"""Reporting whether the trainer or the samplers sit idle in a run with `max_staleness` or servers, and what helps."""

from statistics import fmean

from aapo.reporting.runs import Run

_RECENT_STEPS = 20
_IDLE = 0.25  # A side that is idle for a smaller share of the time counts as busy.


def describe_idle_time(run: Run) -> list[str]:
    """Return one line on how idle the trainer and the samplers were lately, with advice.

    The list is empty if the run has not logged their idle shares.
    """
    # The first step also waits for the samplers to start, and the last ones have no later batches to start.
    lag = run.settings.get("max_staleness", 0)
    last_full_step = max(0, (run.settings.get("max_steps") or len(run.metrics) + lag) - lag)
    steady = run.metrics[1:last_full_step]
    rows = [row for row in steady if "trainer_idle_share" in row][-_RECENT_STEPS:]
    if not rows:
        return []
    seconds = [row["step_seconds"] or 1e-4 for row in rows]
    trainer, sampler = (fmean([row[f"{side}_idle_share"] for row in rows], seconds) for side in ("trainer", "sampler"))
    is_remote = bool(run.settings.get("server_url") or run.settings.get("num_samplers"))
    advice = _advise(trainer, sampler, is_remote, lag)
    return [f"The trainer was idle {trainer:.0%} of the time, and the samplers {sampler:.0%}. {advice}"]


def _advise(trainer: float, sampler: float, is_remote: bool, lag: int) -> str:
    """Return advice on speeding the run up, given the shares of the time that the trainer and the samplers were idle.

    `lag` is the run's `max_staleness`, and `is_remote` says whether it samples on servers.
    """
    if is_remote and not lag:
        return "They take turns. Set max_staleness to let them work at once."
    if not is_remote:
        if trainer + sampler - 1 > _IDLE:  # They share a device, which is unused for this share of the time.
            return "Both wait for tools or rewards, so a higher max_staleness or concurrent_rewards may help."
        side = "sampling" if sampler < trainer else "training"
        return f"They share their devices, and {side} takes longer, so that side needs more of them."
    if min(trainer, sampler) > _IDLE:
        return "Both wait for tools, rewards or weights, so a higher max_staleness or LoRA may help."
    if trainer > _IDLE:
        return "Sampling needs more devices."
    return "Training needs more devices." if sampler > _IDLE else "They are in balance."
