"""A stand-in for a SuperLink and its SuperNodes, within this process and without their delays.

The orchestrator and the agents are real. Nodes take turns on the main thread, in order of place,
as a `ClientApp` has that thread in its own process.
"""

import copy
import importlib
import itertools
import queue
import shutil
import sys
from concurrent.futures import Future
from threading import Thread

from flwr.app import Context, Error, Message, RecordDict
from flwr.common.config import get_fused_config_from_dir, get_project_dir
from flwr.serverapp import Grid

from fedjoule_compat._flower.messages import SUPERLINK_NODE_ID, FlowerApp, join_run, seal


class LocalSuperLink(Grid):
    def __init__(self, node_configs):
        self.nodes = dict(enumerate(node_configs, start=100))
        # Called with each message and its reply, and returns what the SuperLink is to give.
        self.on_reply = lambda message, reply: reply
        self._inbox, self._replies, self._numbers = queue.SimpleQueue(), {}, itertools.count()

    def run_app(self, folder, config=None):
        """Raises what the ServerApp raises."""
        self._states = {}
        self._run = run = join_run("local", SUPERLINK_NODE_ID)
        run.fab_id, run.fab_version, run.fab_hash = "tests/app", "1", "0" * 64
        run.override_config = config or {}
        installed = get_project_dir(run.fab_id, run.fab_version, run.fab_hash)
        shutil.rmtree(installed, ignore_errors=True)
        shutil.copytree(folder, installed)
        self._config = get_fused_config_from_dir(installed, run.override_config)
        # Another test may have imported the app that this one is an edited copy of.
        own = {entry.stem for entry in installed.iterdir()}
        hidden = {n: sys.modules.pop(n) for n in list(sys.modules) if n.partition(".")[0] in own}
        path, app, ending = list(sys.path), FlowerApp(installed), Future()
        try:
            server, client = app.load_server_app(), app.load_client_app()
            Thread(target=self._serve, args=(server, ending), daemon=True).start()
            while (message := self._inbox.get()) is not None:
                reply = self.on_reply(message, self._answer(client, message))
                self._replies[message.metadata.message_id] = reply
        finally:
            sys.path[:] = path
            for name, module in list(sys.modules.items()):
                if str(vars(module).get("__file__")).startswith(str(installed)):
                    del sys.modules[name]
            sys.modules.update(hidden)
            importlib.invalidate_caches()
        ending.result()

    def _serve(self, server, ending):
        try:
            ending.set_result(server(self, self._context(SUPERLINK_NODE_ID, {})))
        except BaseException as error:
            ending.set_exception(error)
        self._inbox.put(None)

    def _answer(self, client, message):
        node = message.metadata.dst_node_id
        try:
            return client(message, self._context(node, self.nodes[node]))
        except Exception as error:
            return Message(Error(2, repr(error)), reply_to=message)

    def _context(self, node, node_config):
        state = self._states.setdefault(node, RecordDict())
        return Context(self._run.run_id, node, node_config, state, dict(self._config))

    @property
    def run(self):
        return self._run

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        ids = [seal(message, f"m{next(self._numbers)}").message_id for message in messages]
        for message in sorted(messages, key=lambda message: message.metadata.dst_node_id):
            self._inbox.put(copy.deepcopy(message))
        return ids

    def pull_messages(self, message_ids):
        return [self._replies.pop(id) for id in message_ids if id in self._replies]

    set_run = create_message = send_and_receive = None
