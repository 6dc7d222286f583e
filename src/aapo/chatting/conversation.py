"""A conversation with a model, prompted and sampled by the same code as in training."""

from collections.abc import Sequence

from aapo.config.chatting import ChatSettings
from aapo.config.reading import build_prompt_codec
from aapo.data.messages import Messages, Prompt, RawText
from aapo.data.problems import Problem
from aapo.errors import AapoError, summarise_error
from aapo.models.loading.source import ModelSource
from aapo.sampling.stops import StopStrings
from aapo.sampling.types import Completion, Sampler, SamplingParams, SamplingRequest, sample
from aapo.tools.episode import Episode
from aapo.tools.episode_manager import EpisodeManager
from aapo.tools.toolbox import Toolbox
from aapo.user_code.functions import error_location
from aapo.utils.console import notice
from aapo.utils.storage import derive_seed


class Conversation:
    """The messages so far, and any environment that they have acted on.

    With `has_text_prompts`, the model was trained on TRL's text prompts, which get no chat template.
    """

    def __init__(
        self, settings: ChatSettings, source: ModelSource, toolbox: Toolbox | None, has_text_prompts: bool
    ) -> None:
        self.settings, self.context_length = settings, source.context_length
        self.codec = build_prompt_codec(settings, source.tokenizer, source.end_ids)
        self.episode_manager = None
        if toolbox:
            self.episode_manager = EpisodeManager(toolbox, self.codec, source.end_ids, source.config.model_type, 1)
            self.codec = self.episode_manager.codec
        self._text_type = RawText if has_text_prompts else str
        stops = StopStrings.from_strings(settings.stop, self.codec.decode)
        self._params = settings.select(SamplingParams, end_ids=source.end_ids, stops=stops)
        self._messages: Messages = []
        self._episode: Episode | None = None
        self._replies = 0

    @property
    def continues_text(self) -> bool:
        """Whether no chat template applies, so that the model simply continues each text, with no earlier messages."""
        return not self.codec.applies_template(self._text_type("text"))

    def clear(self) -> None:
        """Forget the messages. The next call of `reply` resets any environment."""
        self._messages, self._episode = [], None

    def reply(self, text: str, sampler: Sampler) -> Messages:
        """Sample the answer to the user's text, and return the new messages: the model's, and any replies of its tools.

        The text and the answer are added to the conversation, unless `continues_text`.
        """
        if self.continues_text:
            completion = self._sample(self._encode(self._text_type(text)), [], sampler)
            return [{"role": "assistant", "content": self.codec.decode(completion.ids)}]
        prompt = [*self._messages, {"role": "user", "content": text.strip()}]
        if self.episode_manager:
            episode = self._start_episode(self.episode_manager, prompt)
            try:
                self._sample(episode.prompt_ids, [episode], sampler)
            finally:
                self.episode_manager.end_episodes([episode])
            self._episode, self._messages = episode, [*episode.prompt, *episode.messages]
            return episode.messages
        prompt_ids = self._encode(prompt)
        content = self.codec.decode(self._sample(prompt_ids, [], sampler).ids)
        # Templates drop the reasoning of earlier turns, and some refuse a message that still holds its markers.
        reasoning = self.codec.reasoning
        kept = reasoning.extract_reply(content, self.codec.render(prompt), text) if reasoning.model_markers else content
        self._messages = [*prompt, {"role": "assistant", "content": kept}]
        return [{"role": "assistant", "content": content}]

    def _encode(self, prompt: Prompt) -> list[int]:
        return next(self.codec.encode([prompt]))

    def _start_episode(self, manager: EpisodeManager, prompt: Messages) -> Episode:
        """Return an episode for this turn. Only the first turn resets an environment, and later ones go on in it."""
        if earlier := self._episode:
            prompt_ids = next(earlier.call_format.codec.encode([prompt]))
            return Episode(manager.toolbox, earlier.call_format, earlier.instance, prompt, prompt_ids)
        problem = Problem(prompt, golds=("",), row={"prompt": prompt, **self.settings.columns}, number=1)
        if manager.toolbox.environment_name(problem) not in manager.toolbox.schemas:
            names = ", ".join(map(str, manager.toolbox.pools))
            raise AapoError(f"There are several environments: {names}. Choose with --columns '{{environment: NAME}}'.")
        try:
            (episode,) = manager.start_episodes(problem, 1, derive_seed(self.settings.seed, "chat", self._replies))
        except AapoError as error:
            if not (cause := error.__cause__):
                raise
            raise AapoError(
                f"The environment raised {summarise_error(cause)}{error_location(cause)}. "
                "If its reset needs columns of a row, give them with --columns."
            ) from cause
        if observation := episode.prompt[-1]["content"].removeprefix(prompt[-1]["content"]):
            notice(f"The environment adds: {observation.strip()}")
        return episode

    def _sample(self, prompt_ids: list[int], episodes: Sequence[Episode], sampler: Sampler) -> Completion:
        """Sample one completion, in as many tokens as the settings and the model's context allow.

        `episodes` holds the one episode that runs its tool calls, or is empty without tools. Print a notice if the
        completion is cut off. Raise if the prompt is empty or fills the context.
        """
        max_tokens, limit = self.settings.max_completion_length, "max_completion_length"
        if self.context_length and self.context_length - len(prompt_ids) < max_tokens:
            max_tokens, limit = self.context_length - len(prompt_ids), "the model's context"
        if max_tokens < 1:
            raise AapoError(
                f"The prompt has {len(prompt_ids):,} tokens, and fills the model's context. "
                "Shorten it, or type /clear to start again."
            )
        if not prompt_ids:
            raise AapoError("The model's tokenizer has no token for that text. Try another.")
        seed = derive_seed(self.settings.seed, "chat", self._replies)
        self._replies += 1
        ((completion,),) = sample(sampler, [SamplingRequest(prompt_ids, [seed], max_tokens, episodes)], self._params)
        if not completion.finished:
            notice(f"The reply below is cut off by {limit}.")
        return completion
