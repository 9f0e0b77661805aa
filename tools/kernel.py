"""Start a Jupyter kernel, and run code in it."""

import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty

import nbformat
from jupyter_client import BlockingKernelClient, KernelManager
from nbformat import NotebookNode

CELL_SECONDS = 3600  # after which a cell is taken to hang; one of them runs every study

# Whatever MPLBACKEND says, a figure is shown: in pixels for the screen, and in vectors for print.
FIGURES = "%matplotlib inline\n%config InlineBackend.figure_formats = {'png', 'pdf'}"
SHOWN = "get_ipython().displayhook._"  # what the last cell ended with


class PageError(Exception):
    """A page could not be executed."""


def prepare_kernels() -> None:
    """Keep progress bars, and a new machine's notice of its font cache, out of the outputs."""
    import matplotlib.font_manager  # noqa: F401

    os.environ["EPITOOLS_PROGRESS"] = "0"


def ask(
    client: BlockingKernelClient, code: str = "", expression: str | None = None
) -> tuple[list[NotebookNode], str]:
    """Run code, or evaluate an expression. Gives the outputs, and the value's repr if any."""
    wanted = {"value": expression} if expression else {}
    sent = client.execute(code, store_history=False, allow_stdin=False, user_expressions=wanted)
    deadline = time.monotonic() + CELL_SECONDS

    def answer_from(receive):
        while client.is_alive() and time.monotonic() < deadline:
            try:
                message = receive(timeout=1)
            except Empty:
                continue
            if message["parent_header"].get("msg_id") == sent:
                return message
        raise PageError(f"The kernel died, or hung for {CELL_SECONDS} s, in:\n{code or expression}")

    outputs = []
    while (message := answer_from(client.get_iopub_msg))["content"] != {"execution_state": "idle"}:
        if message["msg_type"] in ("stream", "display_data", "execute_result"):
            outputs.append(nbformat.v4.output_from_msg(message))
    reply = answer_from(client.get_shell_msg)["content"]
    result = reply.get("user_expressions", {}).get("value", reply)
    if result["status"] != "ok":
        trace = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(result["traceback"]))  # less its colours
        raise PageError(f"This failed:\n{code or expression}\n\n{trace}")
    return joined(outputs), result.get("data", {}).get("text/plain", "")


def shows_sliders(output: NotebookNode) -> bool:
    text = output.get("data", {}).get("text/plain", "")
    return output["output_type"] == "execute_result" and text.startswith("<figure with sliders")


def is_stderr(output: NotebookNode) -> bool:
    return output.get("name") == "stderr"


@contextmanager
def fresh_kernel() -> Iterator[BlockingKernelClient]:
    """A client of a new kernel, which works in an empty folder."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as sockets:
        # Kernels that start at once can race for a port, so use files where the system can.
        files = {"transport": "ipc", "ip": f"{sockets}/kernel"} if os.name == "posix" else {}
        manager = KernelManager(kernel_name="python3", **files)
        manager.start_kernel(cwd=scratch)
        client = manager.client()
        try:
            client.start_channels()
            client.wait_for_ready(timeout=300)
            yield client
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)


def joined(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """The same outputs, with text that was printed in pieces put together."""
    kept = []
    for output in outputs:
        if kept and kept[-1].output_type == output.output_type == "stream":
            kept[-1].text += output.text
        else:
            kept.append(output)
    return kept
