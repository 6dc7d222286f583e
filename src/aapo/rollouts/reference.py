"""The reference model. It has no engine of its own: its weights take a turn in the policy's sampler."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from aapo.errors import AapoError
from aapo.models.loading.architecture import is_within, non_text_modules
from aapo.models.loading.source import ModelSource
from aapo.rewards.samples import Rollout
from aapo.rollouts.cache import ReferenceCache
from aapo.rollouts.generator import Played, RolloutGenerator
from aapo.rollouts.order import Order, ScheduledPrompt
from aapo.rollouts.types import RolloutRequest
from aapo.sampling.types import Sampler
from aapo.user_code.fingerprint import plain_value
from aapo.utils.console import notice, progress
from aapo.utils.storage import derive_seed, digest

_FILL_PROMPTS = 1024


class ReferenceModel:
    def __init__(
        self,
        source: ModelSource,
        roller: RolloutGenerator,
        cache: ReferenceCache | None,
        samples: int,
        reuses_samples: bool,
    ) -> None:
        self.source, self.roller, self.cache = source, roller, cache
        self.samples, self.reuses_samples = samples, reuses_samples
        self.trained: dict[str, Tensor] | None = None  # its values of the weights that the policy trains
        self.is_replaced = self._has_forgotten = False
        self.drawn = 0  # prompts

    def weights(self, frozen: dict[str, Tensor]) -> dict[str, Tensor]:
        """With LoRA, `frozen` is the base model, and our part is the adapter as it was at the start."""
        if self.trained is None:
            self.trained = self._load()
        elif self.is_replaced and not frozen:
            frozen = self._towers
        return {**frozen, **self.trained}

    def replace(self, trained: dict[str, Tensor]) -> None:
        self.trained, self.is_replaced = trained, True
        self.cache = None  # it holds the starting model's samples

    def ask(self, visit: ScheduledPrompt) -> RolloutRequest:
        """The run's seed has no part in it, so that all seeds share one cache."""
        options = self.roller.options
        sampling = {
            **{name: getattr(options, name) for name in ("temperature", "top_p", "top_k", "end_ids")},
            **({"stop": options.stops.strings} if options.stops else {}),  # keys without it are older, and must hold
            "max_tokens": self.roller.max_completion_length,
            "dtype": self.source.dtype_name,
        }
        number = visit.first_number if self.reuses_samples else visit.number
        key = digest(self.source.fingerprint, visit.prompt_ids, sampling, number)
        if stage := self.roller.stage:
            episode = [visit.episode_seed, plain_value(visit.problem.row)] if stage.toolbox.pools else None
            key = digest(key, stage.toolbox.fingerprints, stage.toolbox.rules.max_tool_calling_iterations, episode)
        seeds = [derive_seed(key, index) for index in range(self.samples)]
        return RolloutRequest(
            visit.problem, visit.prompt_ids, seeds, visit.episode_seed, key=key, position=visit.position
        )

    def draw_ahead(
        self, asks: Sequence[RolloutRequest], later: Callable[[], list[RolloutRequest]], sampler: Callable[[], Sampler]
    ) -> None:
        """If any of the asks is not cached, cache the `later` ones with them: a larger batch samples faster."""
        if not self.cache or self.cache.has_failed or self.roller.stage or all(map(self._stored, asks)):
            return
        new = [ask for ask in {ask.key: ask for ask in [*asks, *later()]}.values() if not self._stored(ask)]
        # All or none, so that a run that is stopped here resumes with the same batch.
        for index, rollouts in list(self.roller.play(sampler(), new)):
            self._store(new[index], rollouts)

    def play(self, asks: Sequence[RolloutRequest], sampler: Callable[[], Sampler]) -> Played:
        """`sampler` is called, to get one that holds the reference's weights, only if something is missing."""
        played = self.roller.replay(asks, list(map(self._stored, asks)))
        missing: dict[int, RolloutRequest] = {}
        for index, (ask, kept) in enumerate(zip(asks, played, strict=True)):
            if kept is None:
                self._forget(ask)
                self.roller.begin(ask)
            if kept and len(kept) == self.samples:
                yield index, kept
            else:
                missing[index] = replace(
                    ask, seeds=ask.seeds[len(kept or []) :], episodes=ask.episodes[len(kept or []) :]
                )
        places = list(missing)
        for place, drawn in self.roller.play(sampler(), list(missing.values())) if missing else ():
            index = places[place]
            rollouts = (played[index] or []) + drawn
            self._store(asks[index], rollouts)
            yield index, rollouts

    def fill(self, order: Order, positions: range, sampler: Callable[[], Sampler]) -> int:
        """Cache the samples for these positions in the data order. Returns how many prompts were new."""
        assert self.cache is not None
        before = self.drawn
        with progress("Reference", len(positions), "prompt") as bar:
            for start in range(0, len(positions), _FILL_PROMPTS):
                chunk = [self.ask(order.visits(at, 1)[0]) for at in positions[start : start + _FILL_PROMPTS]]
                for wave in self.roller.waves(list({ask.key: ask for ask in chunk}.values())):
                    for _ in self.play(wave, sampler):
                        if self.cache.has_failed:
                            raise AapoError("Free some space, or set reference_cache to a folder that can be written.")
                        bar.update()
                bar.update(start + len(chunk) - bar.n)
        return self.drawn - before

    def _load(self) -> dict[str, Tensor]:
        return dict(self.source.load(self.source.dtype).named_parameters())

    @cached_property
    def _towers(self) -> dict[str, Tensor]:
        names = non_text_modules(self.source.outline())
        return {name: weight for name, weight in self._load().items() if is_within(name, names)} if names else {}

    def _store(self, ask: RolloutRequest, rollouts: Sequence[Rollout]) -> None:
        self.drawn += 1
        if self.cache:
            self.cache.write(_entry(ask), [one.completion.ids for one in rollouts])

    def _stored(self, ask: RolloutRequest) -> list[list[int]]:
        return self.cache.read(_entry(ask))[: self.samples] if self.cache else []

    def _forget(self, ask: RolloutRequest) -> None:
        assert self.cache is not None
        self.cache.remove(_entry(ask))
        if not self._has_forgotten:
            notice(
                "A tool's reply differs from the one in the reference cache, so such episodes are sampled again. "
                "If the tools are not meant to repeat themselves, turn replay_tools off."
            )
        self._has_forgotten = True


def _entry(ask: RolloutRequest) -> str:
    """What environments add to the prompt is known only once they are reset."""
    return digest(ask.key, sorted({tuple(one.prompt_ids) for one in ask.episodes})) if ask.episodes else ask.key
