"""The private names of other libraries: that each does what we rely on, and what happens once it is gone.

vLLM is played by stand-ins here. tests/sampling/vllm/test_sampler.py checks the real one's names.
"""

import ast
import asyncio
import builtins
import copy
import gc
import os
import pickle
import sys
import weakref
from contextlib import nullcontext
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import pytest
import torch
from safetensors.torch import load_file
from support import runs, tiny
from transformers.models.lfm2 import modeling_lfm2
from transformers.models.llama import modeling_llama

import aapo
from aapo import upstream
from aapo.config.base import ModelSettings
from aapo.config.builders import find_model_source, sampler_config
from aapo.devices.precision import in_float32
from aapo.kernels.attention import cpu_sdpa
from aapo.models.loading.saving import should_save_original_format
from aapo.models.probe import layer_kernels
from aapo.models.probe.fast_path import enable_fast_paths
from aapo.sampling.native.cpu_graphs import CpuGraph
from aapo.sampling.native.prepack import can_prepack
from aapo.sampling.vllm import sampler as vllm_sampler

CPU = torch.device("cpu")
LFM2 = {"layer_types": ["conv", "full_attention"], "block_multiple_of": 16}


@pytest.fixture
def remove_names(monkeypatch):
    """Return a function that hides all that upstream.py looks up, except the names that it is given.

    The libraries use these names themselves, so they cannot really be deleted.
    """

    def remove(*kept):
        def resolve_nothing(path):
            raise ImportError(path)

        def get_if_kept(value, name, default):
            return builtins.getattr(value, name, default) if name in kept else default

        monkeypatch.setattr(upstream, "resolve_name", resolve_nothing)
        monkeypatch.setattr(upstream, "getattr", get_if_kept, raising=False)

    cpu_sdpa._load_operators.cache_clear()
    yield remove
    cpu_sdpa._load_operators.cache_clear()


@pytest.fixture(params=[False, True], ids=["present", "gone"])
def is_gone(request, remove_names):
    if request.param:
        remove_names()
    return request.param


@pytest.fixture
def load(model_folder):
    return lambda *kind, **shape: tiny.load_plainly(model_folder(*kind, **shape))


@pytest.fixture
def mixtral(load):
    """A model whose weights are renamed and fused as they are loaded."""
    return load("mixtral", num_local_experts=2)


# Each case is a question about a tiny Llama, its answer, and its answer once the name is gone.
QUESTIONS = {
    "cpu_attention_operators": (lambda _: cpu_sdpa.can_use_cpu_sdpa(), True, False),
    "onednn_linear_operators": (lambda _: can_prepack(CPU, torch.float32), torch.backends.mkldnn.is_available(), False),
    "writes_to_arguments": (lambda _: upstream.writes_to_arguments(torch.ops.aten.mul_.Tensor), True, None),
    "writes_to_arguments-not": (lambda _: upstream.writes_to_arguments(torch.ops.aten.mul.Tensor), False, None),
    "attention_implementation": (lambda model: upstream.attention_implementation(model.config), "eager", None),
    "takes_dynamic_cache": (upstream.takes_dynamic_cache, True, False),
    "block_class_names": (lambda model: list(upstream.block_class_names(model)), ["LlamaDecoderLayer"], []),
    "is_stateful": (upstream.is_stateful, False, False),
    "server_response_template": (lambda _: bool(upstream.server_response_template("qwen3_5")), True, False),
    "weight_conversions": (upstream.weight_conversions, [], None),
    "make_is_loaded": (lambda model: callable(upstream.make_is_loaded(model)), True, False),
    "tied_weight_names": (upstream.tied_weight_names, {"lm_head.weight": "model.embed_tokens.weight"}, {}),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_question_has_its_answer_or_its_fallback(name, is_gone, load):
    ask, answer, fallback = QUESTIONS[name]
    assert ask(load()) == (fallback if is_gone else answer)


@pytest.mark.parametrize("wrong", [0, 1], ids=["first", "second"])
@pytest.mark.parametrize("change", ["signature", "result"])
@pytest.mark.parametrize("name", ["cpu_attention_operators", "onednn_linear_operators"])
@pytest.mark.usefixtures("remove_names")
def test_an_operator_that_has_changed_is_not_used(name, change, wrong, monkeypatch):
    operators = list(getattr(upstream, name)())
    original = operators[wrong]

    def doubling(first, *args, **kwargs):
        return original(2 * first, *args, **kwargs)

    operators[wrong] = doubling if change == "result" else lambda: None
    monkeypatch.setattr(upstream, name, lambda: tuple(operators))
    assert not QUESTIONS[name][0](None)


@pytest.mark.parametrize("missing", [None, "TorchDispatchMode", "_schema"])
def test_a_cpu_graph_is_replayed_or_says_why_not(missing, monkeypatch):
    if missing == "TorchDispatchMode":
        monkeypatch.delattr("torch.utils._python_dispatch.TorchDispatchMode")
    if missing == "_schema":
        monkeypatch.setattr(upstream, "_find_attribute", lambda *_: None)
    graph, numbers = CpuGraph(), torch.tensor([1.0, 2.0])
    assert graph.record(lambda: numbers.max(0).values.mul_(2)) == 4
    if missing:
        assert "this version of torch" in graph.failure_reason
    else:
        numbers[0] = 5
        assert graph.failure_reason is None and graph.replay() == 10


def test_autograd_keeps_no_float32_copy_of_a_weight():
    """`in_float32` relies on a storage keeping its Python object, as it does not read `Tensor._base`."""
    weight, inputs = torch.ones(1024, 1024, dtype=torch.bfloat16), torch.ones(1, 1024, requires_grad=True)
    with in_float32():
        output = torch.nn.functional.linear(inputs, weight)
    weight.mul_(2)  # Only a backward pass that upcasts the weight again sees this.
    assert torch.autograd.grad(output.sum(), inputs)[0].unique() == 2048


def test_the_attention_is_replaced_or_left_alone(is_gone, load):
    model = load()
    upstream.set_attention_implementation(model.config, "aapo")
    if is_gone:
        model(torch.tensor([[5]]))
    else:
        with pytest.raises(TypeError, match="attention_backend"):
            model(torch.tensor([[5]]))


@pytest.mark.parametrize("is_gone", [False, True])
def test_a_hybrid_model_is_stateful(is_gone, load, remove_names):
    model = load("mamba")
    if is_gone:
        model = SimpleNamespace(config=SimpleNamespace(get_text_config=lambda: config))
        config = SimpleNamespace(layer_types=["linear_attention", "full_attention"])
        remove_names("layer_types")
    assert upstream.is_stateful(model)


def test_an_optional_kernel_is_described_only_if_its_closure_is_known():
    function = getattr(modeling_lfm2.causal_conv1d_fn, "kernel", modeling_lfm2.causal_conv1d_fn)
    assert upstream.find_optional_kernel(function) == upstream.OptionalKernel(
        function.__wrapped__, "causal_conv1d", is_installed=False
    )
    is_new_implementation = True
    assert upstream.find_optional_kernel(lambda: is_new_implementation) is None


def test_transformers_gets_its_functions_back_when_the_last_copy_of_a_model_goes(tmp_path, monkeypatch):
    # Models of earlier tests may be frozen out of garbage collection, and keep their lease for good.
    gc.collect()
    monkeypatch.setattr(layer_kernels, "_leases", weakref.WeakValueDictionary())
    original = getattr(modeling_lfm2.causal_conv1d_fn, "kernel", modeling_lfm2.causal_conv1d_fn)
    model = tiny.load_plainly(tiny.make_model(tmp_path, "lfm2", **LFM2))
    enable_fast_paths(model)
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    del model
    while copies:
        gc.collect()
        assert modeling_lfm2.causal_conv1d_fn is not original
        copies.pop()
    gc.collect()
    assert modeling_lfm2.causal_conv1d_fn is original


def test_a_training_leaves_transformers_as_it_found_it(train, tmp_path, monkeypatch):
    gc.collect()
    monkeypatch.setattr(layer_kernels, "_leases", weakref.WeakValueDictionary())
    train(model=tiny.make_model(tmp_path / "lfm2", "lfm2", **LFM2), max_completion_length=2)
    assert upstream.find_optional_kernel(modeling_lfm2.causal_conv1d_fn)


def test_a_global_is_found_and_replaced_only_in_a_copy():
    rotate, name = modeling_llama.LlamaAttention.forward, "apply_rotary_pos_emb"
    assert upstream.find_global_used_by(rotate, name) is modeling_llama.apply_rotary_pos_emb
    assert upstream.find_global_used_by(upstream.copy_with_global(rotate, name, print), name) is print
    assert upstream.find_global_used_by(modeling_llama.LlamaMLP.forward, name) is None
    assert upstream.copy_with_global(lambda: 3, name, print)() == 3


def test_each_encoding_is_checked_or_none(is_gone):
    tokenizer, checked = tiny.make_tokenizer(), []
    upstream.check_each_encoding(tokenizer, checked.append)
    encodings = [tokenizer("a"), tokenizer(["a", "b"])]
    assert checked == ([] if is_gone else encodings)


def test_the_hub_is_offline_only_inside_the_context(is_gone, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    with upstream.hub_offline():
        assert huggingface_hub.is_offline_mode() != is_gone
    assert not huggingface_hub.is_offline_mode()


def test_remote_code_is_fetched_with_its_imports_or_alone(is_gone, tmp_path, monkeypatch):
    requested = []
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda _, file, revision: requested.append(file))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "code.py").write_text("from .helper import x\nraise SystemExit\n")
    (tmp_path / "helper.py").write_text("x = 1\n")
    upstream.download_remote_code(str(tmp_path), "code.py", None)
    assert requested == (["code.py"] if is_gone else [])
    assert any(tmp_path.glob("modules/**/helper.py")) != is_gone


def test_converted_weights_get_their_files_layout_or_keep_that_in_memory(is_gone, mixtral):
    assert should_save_original_format(mixtral) != is_gone
    if is_gone:
        with pytest.raises(aapo.AapoError, match="layout of its files"):
            upstream.revert_weight_conversions(mixtral, mixtral.state_dict())
    else:
        reverted = upstream.revert_weight_conversions(mixtral, mixtral.state_dict())
        torch.testing.assert_close(reverted, runs.weights(Path(mixtral.name_or_path)), rtol=0, atol=0)


def test_weights_that_were_not_converted_need_no_reverting(load, remove_names):
    model = load()
    remove_names("_weight_conversions")
    assert upstream.revert_weight_conversions(model, model.state_dict()).keys() == model.state_dict().keys()


def test_saving_undoes_the_conversions_that_are_set(mixtral, tmp_path):
    upstream.set_weight_conversions(mixtral, [])
    mixtral.save_pretrained(tmp_path)
    assert runs.weights(tmp_path).keys() == mixtral.state_dict().keys()


def test_the_tensors_that_transformers_loads_are_known_unless_its_functions_change(mixtral, monkeypatch):
    is_loaded = upstream.make_is_loaded(mixtral)
    assert all(map(is_loaded, runs.weights(Path(mixtral.name_or_path)))) and not is_loaded("mtp.fc.weight")
    monkeypatch.setattr("transformers.core_model_loading.rename_source_key", lambda name: name)
    assert upstream.make_is_loaded(mixtral) is None


def test_a_model_with_an_adapter_is_saved_as_a_base_model(load, tmp_path):
    from peft import LoraConfig

    model = load()
    model.add_adapter(LoraConfig(r=2))
    upstream.hide_adapter_and_quantiser(model)
    model.save_pretrained(tmp_path)
    assert "model.norm.weight" in load_file(tmp_path / "model.safetensors")


def test_setting_names_that_are_gone_does_no_harm():
    upstream.hide_adapter_and_quantiser(SimpleNamespace())
    upstream.set_weight_conversions(SimpleNamespace(), None)


def test_a_loop_leaves_its_task_or_goes_on_with_it(is_gone):
    async def leave():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        upstream.leave_current_task(loop)
        has_left = asyncio.current_task() is None
        if has_left:
            asyncio._enter_task(loop, task)
        return has_left

    assert asyncio.run(leave()) != is_gone


@pytest.fixture
def vllm(monkeypatch):
    """Install stand-ins for vLLM's modules. Return an engine, its parts, and the list of what has been called."""
    calls = []

    def record(name, result=None):
        return lambda *_, **__: calls.append(name) or result

    class Model(torch.nn.Module):
        quant_method = SimpleNamespace(process_weights_after_loading=record("repack"))
        load_weights = record("load", {"weight"})

    loader = type("Loader", (), {"track_weights_loading": record("track")})
    allocator = SimpleNamespace(get_current_usage=lambda: 7, release_pools=record("release"))
    core = SimpleNamespace(model_executor=SimpleNamespace(shutdown=record("executor")))
    llm = SimpleNamespace(llm_engine=SimpleNamespace(engine_core=SimpleNamespace(engine_core=core)))
    llm.llm_engine.engine_core.shutdown = record("core")
    modules = {
        "vllm": {"LLM": lambda **_: llm, "__spec__": ModuleSpec("vllm", None)},
        "vllm.model_executor.model_loader.default_loader": {"DefaultModelLoader": loader},
        "vllm.model_executor.layers.vocab_parallel_embedding": {"ParallelLMHead": Model},
        "vllm.device_allocator.cumem": {"CuMemAllocator": SimpleNamespace(instance=allocator)},
    }
    for name, members in modules.items():
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(**members))
    return SimpleNamespace(llm=llm, model=Model(), loader=loader, calls=calls)


def test_vllms_first_load_is_checked_only_inside_the_context(is_gone, vllm):
    with upstream.checking_vllm_first_load(lambda *_: vllm.calls.append("check")):
        vllm.loader().track_weights_loading(vllm.model, set())
    vllm.loader().track_weights_loading(vllm.model, set())
    assert vllm.calls == (["track", "track"] if is_gone else ["check", "track", "track"])


@pytest.mark.parametrize("calls_load_weights", [True, False])
def test_a_reload_returns_what_vllm_loaded_if_that_can_be_seen(calls_load_weights, vllm):
    vllm.llm.collective_rpc = lambda _, kwargs: calls_load_weights and vllm.model.load_weights([])
    assert upstream.reload_vllm_weights(vllm.llm, vllm.model, []) == ({"weight"} if calls_load_weights else None)
    assert "load_weights" not in vars(vllm.model)


def test_vllms_lm_head_is_repacked_or_that_is_an_error(is_gone, vllm):
    with pytest.raises(aapo.AapoError, match="LM head") if is_gone else nullcontext():
        upstream.repack_vllm_lm_head(vllm.model)
    assert vllm.calls == ([] if is_gone else ["repack"])


def test_vllm_is_shut_down_and_freed_as_far_as_it_can_be(is_gone, vllm):
    upstream.shut_down_vllm(vllm.llm, keep_process_group=True)
    upstream.shut_down_vllm(vllm.llm, keep_process_group=False)
    upstream.release_vllm_pools()
    assert vllm.calls == ([] if is_gone else ["executor", "core", "release"])
    assert upstream.vllm_pool_bytes() == (0 if is_gone else 7)


@pytest.mark.parametrize("attribute", ["driver_worker", "renamed_worker"])
def test_a_half_started_engine_is_shut_down_if_it_can_be_found(attribute, vllm):
    class Engine:
        def __init__(self):
            self.model_executor = vllm.llm.llm_engine.engine_core.engine_core.model_executor
            setattr(self.model_executor, attribute, None)
            raise ValueError

    with pytest.raises(ValueError) as raised:
        Engine()
    upstream.shut_down_half_started_vllm(raised.value)
    assert vllm.calls == (["executor"] if attribute == "driver_worker" else [])


def test_vllms_variables_are_set_only_while_an_engine_lives(vllm, small, monkeypatch):
    monkeypatch.setattr(vllm_sampler, "release_engine_memory", lambda: None)
    monkeypatch.setattr(os, "environ", {"VLLM_ENABLE_V1_MULTIPROCESSING": "1", "VLLM_LOGGING_LEVEL": "INFO"})
    settings = ModelSettings(model=small["model"], device="cpu")
    source = find_model_source(settings)
    source.meta_model()
    before = dict(os.environ)
    sampler = vllm_sampler.VllmSampler(source, sampler_config(settings), 16, None)
    assert os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] == "0" and os.environ["VLLM_NO_USAGE_STATS"] == "1"
    assert os.environ["VLLM_LOGGING_LEVEL"] == "INFO"
    sampler.close()
    assert os.environ == before


@pytest.mark.parametrize("kept", [(), ("_attn_implementation",)], ids=["plain path", "packed"])
def test_a_model_trains_alike_with_every_name_gone(kept, train, remove_names, monkeypatch, capsys):
    monkeypatch.setenv("AAPO_WITHOUT", "flash-attention")  # Our own kernel would take the place of torch's.
    expected = train("with")
    capsys.readouterr()
    cpu_sdpa._load_operators.cache_clear()
    remove_names(*kept)
    run = train("without")
    assert ("Attention is done in tiles" if kept else "takes the plain path") in capsys.readouterr().err
    runs.assert_same_gradient(runs.first_gradient(run), runs.first_gradient(expected))
    assert runs.weights(run / "final").keys() == runs.weights(expected / "final").keys()


def test_the_module_imports_no_other_library():
    code = "import sys, aapo.upstream; assert not {'torch', 'transformers', 'huggingface_hub'} & sys.modules.keys()"
    assert runs.run_command([sys.executable, "-c", code]).returncode == 0


# These modules have no underscore, but their libraries do not offer them for others to use.
INTERNAL_MODULES = (
    "transformers.cli",
    "transformers.conversion_mapping",
    "transformers.core_model_loading",
    "transformers.dynamic_module_utils",
    "transformers.integrations",
    "vllm.device_allocator",
    "vllm.model_executor",
    "vllm.v1",
)
ALLOWED = {
    "os._exit",  # This is documented.
    "_typeshed.DataclassInstance",  # Only type checkers import this.
    "argparse._ActionsContainer",  # This is the only type that covers a parser and its groups.
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def names_defined_in(tree):
    """Yield the names of the functions, classes and variables in the tree, and of the attributes set on `self`."""
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                yield node.name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                yield name


def private_uses_in(tree, own_names):
    """Yield each import of another library's private module or name, and each private attribute that is not ours."""
    for node in ast.walk(tree):
        match node:
            case ast.Import() | ast.ImportFrom():
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for path in (prefix + alias.name for alias in node.names):
                    is_internal = path.startswith(INTERNAL_MODULES) or any(map(is_private, path.split(".")))
                    if is_internal and not path.startswith("aapo."):
                        yield path
            case (
                ast.Attribute(attr=name)
                | ast.Call(
                    func=ast.Name(id="getattr" | "hasattr" | "setattr" | "delattr"),
                    args=[_, ast.Constant(value=name), *_],
                )
            ) if is_private(name) and name not in own_names:
                yield ast.unparse(node)


def test_only_upstream_py_uses_other_libraries_private_names():
    paths = [path for path in Path(aapo.__file__).parent.rglob("*.py") if path != Path(upstream.__file__)]
    trees = {path: ast.parse(path.read_bytes()) for path in paths}
    own_names = {name for tree in trees.values() for name in names_defined_in(tree)}
    uses = [(path, use) for path, tree in trees.items() for use in private_uses_in(tree, own_names)]
    assert [f"{path}: {use}" for path, use in uses if use not in ALLOWED] == []


@pytest.mark.parametrize(
    "code",
    [
        "import torch._dynamo",
        "from torch.utils._pytree import tree_leaves",
        "from asyncio import _leave_task",
        "from transformers import core_model_loading",
        "model._modules.clear()",
        "config._attn_implementation = 'eager'",
        "getattr(model, '_orig_mod', model)",
    ],
)
def test_the_search_finds_each_kind_of_use(code):
    tree = ast.parse(code)
    assert list(private_uses_in(tree, set(names_defined_in(tree))))
