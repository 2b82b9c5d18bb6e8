"""A TCP relay on loopback that can fall silent, as a network does in a partition."""

import contextlib
import math
import socket
import threading
import time


class CuttableLink:
    """While it is cut, nothing passes and nothing is closed: both ends just hear no more."""

    def __init__(self, target, bytes_per_second=math.inf):
        self.bytes_per_second = bytes_per_second
        self.bytes, self.connections = {"up": 0, "down": 0}, 0
        self._triggers, self._sockets = [], []
        host, _, port = target.rpartition(":")
        self._target = host, int(port)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.passed_bytes = {"up": 0, "down": 0}
        self._counting = threading.Lock()
        self._is_whole = threading.Event()
        self._is_whole.set()
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._is_whole.clear()

    def heal(self):
        self._is_whole.set()

    def reset(self):
        """Break every connection at once. What was on its way is lost."""
        sockets, self._sockets = self._sockets, []
        for end in sockets:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def stall(self, seconds):
        self.cut()
        threading.Timer(seconds, self.heal).start()

    def after(self, way, more_bytes, action):
        """Call `action` once, when so many more bytes have come to go "up" or "down"."""
        self._triggers.append((way, self.bytes[way] + more_bytes, action))

    def close(self):
        self.heal()
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                threading.Thread(target=self._relay, args=(near,), daemon=True).start()

    def _relay(self, near):
        self._is_whole.wait()
        with near, contextlib.suppress(OSError), socket.create_connection(self._target) as far:
            self.connections += 1
            self._sockets += near, far
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pass, args=(far, near, "down"), daemon=True)
            back.start()
            self._pass(near, far, "up")
            back.join()

    def _pass(self, source, sink, way):
        with contextlib.suppress(OSError):
            while data := source.recv(int(min(65536, self.bytes_per_second / 20))):
                self.bytes[way] += len(data)
                for due in [t for t in self._triggers if t[0] == way and t[1] <= self.bytes[way]]:
                    self._triggers.remove(due)
                    due[2]()
                self._is_whole.wait()
                time.sleep(len(data) / self.bytes_per_second)
                sink.sendall(data)
                with self._counting:
                    self.passed_bytes[way] += len(data)
        self._is_whole.wait()
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
