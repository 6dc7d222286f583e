"""Training against real vLLM servers. The tests share two servers, of which the last test kills one."""

from types import SimpleNamespace

import httpx
import pytest
import torch
from support import jobs, runs, vllm_servers
from support.vllm_servers import NEEDS_VLLM, SHAPE

import aapo
from aapo.sampling.remote.nccl import NcclSender
from aapo.sampling.remote.weights import PublishedWeights
from aapo.sampling.server import ServerSampler

pytestmark = NEEDS_VLLM
shares_the_servers = pytest.mark.xdist_group("servers")


@pytest.fixture(scope="module")
def model(model_folder):
    return str(model_folder(**SHAPE, tie_word_embeddings=True))


@pytest.fixture
def small(small, model):
    return small | {
        "model": model,
        "max_steps": 6,
        "learning_rate": 3e-3,
        "temperature": 0.8,
        "reference_cache": None,
        "server_retries": 2,
    }


@pytest.fixture(scope="module")
def servers(model, tmp_path_factory):
    """`tied` is the model as it is stored, and takes adapters. `untied` has no output layer until it is sent one."""
    folder, flags = tmp_path_factory.mktemp("servers"), [*vllm_servers.FOR_TRAINING, "--max-model-len", "128"]
    variables = {"VLLM_SERVER_DEV_MODE": "1", "VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"}
    with (
        vllm_servers.starting(
            model, folder, *flags, "--hf-overrides", '{"tie_word_embeddings": false}', **variables
        ) as a,
        vllm_servers.starting(model, folder, *flags, "--enable-lora", "--max-loras", "3", **variables) as b,
    ):
        a.wait_until_up()
        b.wait_until_up()
        yield SimpleNamespace(untied=a, tied=b)


def assert_sampled_by_the_policy(run):
    logged = [row for row in runs.metrics(run) if not row["staleness"]]
    assert max(row["logprob_gap"] for row in logged) < 2e-3


def reference_texts(run):
    return [row["ref_completion"] for step in range(1, 7) for row in runs.rollouts(run, step)]


@shares_the_servers
def test_full_weights_follow_the_policy_and_the_reference_may_have_its_own_server(servers, train, problems):
    shared = train("shared", server_url=servers.untied.url, eval_dataset=problems)
    apart = train("apart", server_url=servers.untied.url, reference_server_url=servers.tied.url, max_staleness=2)
    assert_sampled_by_the_policy(shared)
    assert runs.metrics(shared)[-1]["reward"] > runs.metrics(shared)[0]["reward"]
    assert reference_texts(shared) == reference_texts(apart)
    assert runs.metrics(apart)[-1]["logprob_gap"] > 0.01  # Its tokens come from older weights.
    assert "collective_rpc" not in servers.tied.log.read_text().partition("startup complete")[2]


@shares_the_servers
def test_with_lora_only_adapters_are_sent_and_none_is_left_on_the_server(servers, train):
    job = {"server_url": servers.tied.url, "lora_r": 4, "learning_rate": 2e-2}
    assert_sampled_by_the_policy(train(**job))
    assert_sampled_by_the_policy(train("ahead", max_staleness=2, **job))
    assert "collective_rpc" not in servers.tied.log.read_text().partition("startup complete")[2]
    assert len(httpx.get(f"{servers.tied.url}/models", trust_env=False).json()["data"]) == 1


@shares_the_servers
def test_a_server_that_cannot_serve_the_run_is_refused(servers, train):
    with pytest.raises(aapo.AapoError, match="--enable-lora --max-lora-rank 8"):
        train(server_url=servers.untied.url, lora_r=4)
    with pytest.raises(aapo.AapoError, match="--max-model-len"):
        train(server_url=servers.untied.url, max_completion_length=200)
    with pytest.raises(aapo.AapoError, match="Serve the starting model at reference_server_url"):
        train(server_url=servers.tied.url, lora_r=4, reference_server_url=servers.untied.url)


@shares_the_servers
def test_a_weight_that_the_server_did_not_load_stops_the_run_with_its_step_saved(servers, train, tmp_path, monkeypatch):
    tensors = PublishedWeights.checkpoint_tensors
    monkeypatch.setattr(PublishedWeights, "checkpoint_tensors", lambda self, _: tensors(self, self.step == 0))
    with pytest.raises(aapo.AapoError, match="does not have the weights of step 1"):
        train(server_url=servers.untied.url)
    assert (tmp_path / "run/checkpoints/step-000001").exists()


@shares_the_servers
def test_a_server_that_dies_during_a_sync_leaves_its_work_to_the_other(servers, train, monkeypatch, capsys):
    send, syncs = ServerSampler.send, []

    def kill_in_fourth_sync(self, method, path, body=None):
        if self.url == servers.tied.url and path == "/collective_rpc":
            syncs.append(body)
            if len(syncs) == 4:
                servers.tied.kill()
        return send(self, method, path, body)

    alone = train("alone", server_url=servers.untied.url, algorithm="gpg")
    monkeypatch.setattr(ServerSampler, "send", kill_in_fourth_sync)
    run = train(server_url=[servers.tied.url, servers.untied.url], algorithm="gpg")
    assert len(syncs) == 4 and "Its requests are sent again" in capsys.readouterr().err
    assert_sampled_by_the_policy(run)
    for step in range(1, 7):
        ours, theirs = ([(row["row"], row["completion"]) for row in runs.rollouts(one, step)] for one in (run, alone))
        assert ours == theirs


def test_the_job_starts_vllm_on_loopback_and_leaves_no_process(small, tmp_path):
    job = small | {"num_samplers": 1, "use_vllm": True, "max_staleness": 1, "output_dir": tmp_path / "run"}
    with jobs.running(job, tmp_path, VLLM_CPU_KVCACHE_SPACE="1") as running:
        running.wait_for(tmp_path / "run/metrics.jsonl")
        (server,) = running.processes("api_server")
        assert {one.laddr.ip for one in server.net_connections() if one.status == "LISTEN"} == {"127.0.0.1"}
        running.finish()
    assert_sampled_by_the_policy(tmp_path / "run")


def test_vllms_nccl_sender_gets_each_tensor_that_the_server_is_told_of(monkeypatch):
    """Only the GPU's part is replaced. `make test-gpu` runs that."""
    from vllm.distributed.weight_transfer import HTTPVLLMWeightSyncClient, nccl_engine

    posted, broadcast = {}, {}
    monkeypatch.setattr(HTTPVLLMWeightSyncClient, "_post", lambda _, path, body=None: posted.update({path: body}))
    monkeypatch.setattr(nccl_engine, "open_trainer_endpoint", lambda info: SimpleNamespace(destroy=lambda: None))
    monkeypatch.setattr(nccl_engine, "packed_nccl_broadcast_producer", lambda iterator, **_: broadcast.update(iterator))
    client = SimpleNamespace(url="http://127.0.0.1:1/v1", send=lambda *_: [{"world_size": 2}])
    tensors = {"a": torch.ones(2, 3, dtype=torch.bfloat16), "b": torch.zeros(4)}
    NcclSender(client, torch.device("cpu")).send(tensors)
    assert posted["init_weight_transfer_engine"]["init_info"]["world_size"] == 3
    assert posted["update_weights"]["update_info"] == {
        "names": ["a", "b"],
        "dtype_names": ["bfloat16", "float32"],
        "shapes": [[2, 3], [4]],
    }
    torch.testing.assert_close(broadcast, tensors)
    assert "finish_weight_update" in posted
