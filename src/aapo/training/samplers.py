"""Opening a run's samplers, in its own process or on servers, and publishing weights to the servers."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from aapo.config.builders import sampler_config
from aapo.distributed.ranks import Ranks
from aapo.errors import AapoError
from aapo.models.forward.logprobs import completion_logprobs
from aapo.models.forward.packed import PromptGroup
from aapo.models.skeleton import destroy_model
from aapo.planning.memory_plan import MemoryPlan
from aapo.planning.plan import Plan
from aapo.policy.policy import Policy
from aapo.rollouts.worker import RolloutWorker
from aapo.runs.launch_folder import LaunchFolder
from aapo.sampling.factory import Colocation, open_sampler
from aapo.sampling.remote.connecting import RemoteConfig, open_remote_samplers
from aapo.sampling.remote.sampler import PoolSampler, RemoteSamplers
from aapo.sampling.remote.vllm_server import VllmNeeds
from aapo.sampling.remote.weights import Probe
from aapo.sampling.weight_sync import InProcessWeightSync, WeightVersion

_PROBE_TOKENS = 24


class Samplers:
    """Makes the run's rollout workers, and publishes weights to any sampling servers.

    With servers, the first rank collects all rollouts, and shares them with the other ranks.
    """

    def __init__(self, plan: Plan, memory_plan: MemoryPlan, policy: Policy) -> None:
        self._plan, self._memory_plan, self._policy = plan, memory_plan, policy
        self.is_remote = plan.settings.samples_remotely
        if plan.settings.weight_transfer == "nccl" and policy.device.type != "cuda":
            raise AapoError("NCCL needs CUDA GPUs. Set weight_transfer to folder.")
        self.is_used_by_this_rank = policy.ranks.is_first or not self.is_remote
        self._collector = plan.build_collector(
            policy.ranks, policy.trained_weights(policy.dtype) if policy.peft_model else None
        )
        self.reference = self._collector.reference
        self.remote = policy.ranks.run_on_each(self._connect) if self.is_remote else None

    def open_worker(self, ranks: Ranks) -> RolloutWorker:
        """Return a worker with a sampler of its own, whose collective calls go through `ranks`."""
        if self.is_remote:
            ranks = replace(ranks, first_does_all=True)
        collector = replace(self._collector, generator=replace(self._collector.generator, ranks=ranks))
        if self.is_remote:
            on_servers = PoolSampler(self.remote)
            return RolloutWorker(collector, on_servers, on_servers)
        plan, policy, strategy = self._plan, self._policy, self._memory_plan.strategy
        colocation = Colocation(
            ranks=policy.ranks,
            skeleton=policy.skeleton,
            get_weights=policy.weights,
            vllm=self._memory_plan.vllm,
            cache_bytes=strategy.cache_bytes,
            merges_lora=strategy.merges_lora,
            in_rounds=plan.settings.max_staleness > 0,
        )
        sampler = open_sampler(plan.source, sampler_config(plan.settings), plan.longest_sequence, colocation)
        policy.ranks.teardown.callback(sampler.close)  # Closing vLLM ends the process group, so it cannot be earlier.
        return RolloutWorker(collector, sampler, InProcessWeightSync(sampler))

    def publish(self, version: WeightVersion, trained: Mapping[str, Tensor], whole: Mapping[str, Tensor]) -> None:
        """Make the `trained` weights available to any servers as `version`, unless that version is already published.

        `whole` holds the frozen weights too. It is used to compute the log-probabilities that the servers must match.
        """
        if self.remote and version not in self.remote.published:
            self.remote.publish(version, trained, self._probe(whole), self._policy.model, self._policy.peft_model)

    def discard(self, version: WeightVersion) -> None:
        """Drop the weights that were published to the servers as `version`, if there are any."""
        if self.remote:
            self.remote.discard(version)

    def close(self) -> None:
        """Disconnect from any servers, and delete the published weights. Samplers in this process stay open."""
        if self.remote:
            self.remote.close()

    def _connect(self) -> RemoteSamplers | None:
        """Connect to the sampling servers, or return None on any rank but the first."""
        plan, settings = self._plan, self._plan.settings
        if not self.is_used_by_this_rank:
            return None
        folder, peft_model = LaunchFolder(settings.output_dir), self._policy.peft_model
        longest = plan.data.longest_prompt + settings.max_completion_length
        needs = settings.select(
            VllmNeeds,
            device=plan.source.device,
            lora_r=peft_model.peft_config["default"].r if peft_model else 0,
            longest_sequence=min(plan.longest_sequence, longest),
        )
        files = [folder.sampler_address(index) for index in range(settings.num_samplers)]
        config = settings.select(RemoteConfig, address_files=files, weights_folder=folder.weights, needs=needs)
        return open_remote_samplers(config, plan.source.tokenizer)

    @torch.no_grad()
    def _probe(self, weights: Mapping[str, Tensor]) -> Probe:
        """Return a few tokens and their log-probabilities under these weights, to check a server's weights against."""
        plan, skeleton = self._plan, self._policy.skeleton
        prompt_ids = plan.order.prompt_at(0).prompt_ids
        length = min(_PROBE_TOKENS, len(prompt_ids) + plan.settings.max_completion_length - 1)
        token_ids = (prompt_ids * _PROBE_TOKENS)[-max(2, length) :]
        model = skeleton.build(weights.items())
        try:
            logprobs = completion_logprobs(
                model, skeleton.capabilities, [PromptGroup(token_ids[:1], [token_ids[1:]])], 1.0
            )
        finally:
            destroy_model(model)
        return Probe(token_ids, logprobs[: len(token_ids) - 1].tolist())
