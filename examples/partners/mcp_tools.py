"""Train with the tools of an MCP server: python examples/partners/mcp_tools.py [MODEL [STEPS]]

This needs the mcp extra. With the argument `serve`, this same file is the server.
"""

import shlex
import sys

import aapo

STOCK = {"bolts": 412, "nuts": 97, "washers": 1530, "springs": 8, "hinges": 264, "rivets": 719}


def count(item: str) -> int:
    """Return how many of an item are in stock."""
    return STOCK[item]


if sys.argv[1:] == ["serve"]:
    from mcp.server import MCPServer

    server = MCPServer("warehouse", log_level="WARNING")
    server.add_tool(count)
    server.run()
else:
    aapo.train(
        model=sys.argv[1] if sys.argv[1:] else "Qwen/Qwen3-0.6B",
        dataset=[{"question": f"How many {item} are in stock?", "answer": number} for item, number in STOCK.items()],
        tools=["mcp:" + shlex.join([sys.executable, __file__, "serve"])],
        max_tool_calling_iterations=2,
        prompts_per_step=2,
        max_steps=int(sys.argv[2]) if sys.argv[2:] else 20,
        output_dir="runs/mcp",
    )
