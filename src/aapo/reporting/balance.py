"""Saying which side of a run with a lag or with servers waits for the other, and what would help."""

from statistics import fmean

from aapo.reporting.runs import Run

_RECENT_STEPS = 20
_IDLE = 0.25  # A side that is idle for a smaller share of the time counts as busy.


def describe_balance(run: Run) -> list[str]:
    """Return a line on the idle shares of the latest steps, or none if the run does not log them."""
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
