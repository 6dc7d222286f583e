"""The tools of a real MCP server, over stdio and over HTTP."""

import shutil
import sys
from pathlib import Path

import psutil
import pytest
from support import processes, runs
from support.callers import call

import aapo
from aapo.tools.mcp_servers import closing_mcp_servers

pytestmark = pytest.mark.slow
SERVER = Path(processes.__file__).with_name("mcp_server.py")


@pytest.fixture(autouse=True)
def _no_session_left():
    with closing_mcp_servers():
        yield


def replies(messages):
    return [message["content"] for message in messages if message["role"] == "tool"]


def running_servers():
    return [one for one in psutil.Process().children(recursive=True) if "server.py" in " ".join(one.cmdline())]


def test_a_command_is_started_used_by_a_run_and_ended_with_it(train, with_tools, command, tmp_path, monkeypatch):
    shutil.copy(SERVER, "my server.py")
    settings = with_tools | {"tools": [f"mcp:{sys.executable} 'my server.py'"], "max_prompt_length": 1600}
    run = train(**settings)
    seen = {reply for row in runs.rollouts(run) for reply in replies(row["messages"])}
    assert {"3", "34"} <= seen and any("Error executing tool shout" in reply for reply in seen)
    assert any("b: 'x' is not of type 'integer'" in reply for reply in seen)
    assert not running_servers()
    monkeypatch.chdir(run)
    assert command("train", "config.yaml", "--max-steps", 2)[0] == 0 and not running_servers()


def test_a_server_that_dies_stops_the_job(run_episode, monkeypatch):
    monkeypatch.setenv("CAN_DIE", "1")
    with pytest.raises(aapo.AapoError, match="no longer answers"):
        run_episode(call("die"), "done", tools=[f"mcp:{sys.executable} {SERVER}"])


def test_a_url_gets_the_key_and_calls_of_one_turn_are_answered_in_order(run_episode, monkeypatch):
    with processes.serving(sys.executable, SERVER) as port:
        tools = [f"mcp:http://127.0.0.1:{port}/mcp"]
        with pytest.raises(aapo.AapoError, match="AAPO_MCP_API_KEY"):
            run_episode("done", tools=tools)
        monkeypatch.setenv("AAPO_MCP_API_KEY", "sesame")
        episode = run_episode(call("add", a=1, b=2) + call("process_id") + call("add", a=5, b=5), "done", tools=tools)
        first, process_id, last = replies(episode.messages)
        assert (first, last) == ("3", "10") and psutil.Process(int(process_id)).cmdline()[-1] == str(port)


@pytest.mark.parametrize(
    ("target", "phrase"),
    [
        ("no-such-program", "Check that the command runs"),
        (f"{sys.executable} -c pass", "Check that the command runs"),
        (f"{sys.executable} -c 'import sys; sys.stdin.read()'", "did not list its tools in 2 s"),
        ("'open", "must hold a URL or a command"),
        ("http://127.0.0.1:{port}/mcp", "Check the URL"),
        ("http://127.0.0.1:{port}/mcp?key=secret", "no password or query"),
    ],
    ids=["missing", "exits", "silent", "unquoted", "closed", "secret"],
)
def test_a_server_that_cannot_be_used_is_explained(target, phrase, run_episode):
    with pytest.raises(aapo.AapoError, match=phrase):
        run_episode("done", tools=["mcp:" + target.format(port=processes.free_port())], tool_timeout=2)
