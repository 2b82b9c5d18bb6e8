"""Compression on a SuperLink. Its server end is here, as the orchestrator never sees a model."""

from collections.abc import Mapping

from flwr.app import Message, RecordDict

from fedjoule_compat._app import count_bytes, decode_content, encode_content
from fedjoule_flower._task_record import coded_in, wrap_coded
from fedjoule_proto._codec import ServerCodec, decode_reply
from fedjoule_proto.v1.operator_pb2 import Arrival, Coding


class RelayCodec:
    """Nodes go by the orchestrator's ids here."""

    def __init__(self) -> None:
        self._codec = ServerCodec("none")
        self._sequence = 0
        self._sent: dict[int, bytes] = {}
        self._sizes: dict[int, Arrival] = {}

    def next_exchange(self) -> None:
        self._sequence += 1

    def forget(self, node: int) -> None:
        self._sent.pop(node, None)

    def code(self, messages: Mapping[int, Message], coding: Coding) -> dict[int, RecordDict]:
        """The content for each node. It is coded for those in `coding.held_models`."""
        contents = {node: message.content for node, message in messages.items()}
        distinct = {id(content): content for content in contents.values()}
        sizes = {key: count_bytes(content) for key, content in distinct.items()}
        for node, content in contents.items():
            self.forget(node)
            size = sizes[id(content)]
            self._sizes[node] = Arrival(download_bytes=size, plain_download_bytes=size)
        if not (coding.held_models and contents):
            return contents
        payloads = [encode_content(content) for content in distinct.values()]
        indices = {key: index for index, key in enumerate(distinct)}
        self._codec.compression = coding.compression
        # Only a rounded model must be the same in each attempt. Pushes never are, and may overlap.
        sequence = self._sequence if coding.may_round else None
        broadcast = self._codec.broadcast(
            payloads, sequence, may_round=coding.may_round, is_evaluation=coding.is_evaluation
        )
        for node in coding.held_models.keys() & contents.keys():
            index = indices[id(contents[node])]
            data = broadcast.download(index, coding.held_models[node])
            self._sent[node], contents[node] = payloads[index], wrap_coded(data)
            self._sizes[node].download_bytes = len(data)
            self._sizes[node].fallback = broadcast.fallback or ""
        return contents

    def decode(self, arrival: Arrival, content: RecordDict) -> RecordDict:
        """The app's own reply. Its sizes go into `arrival`. Raises `ValueError`."""
        arrival.MergeFrom(self._sizes[arrival.node_id])
        if arrival.node_id in self._sent and (data := coded_in(content)) is not None:
            payload = decode_reply(data, self._sent[arrival.node_id])
            try:
                content = decode_content(payload)
            except Exception as error:
                raise ValueError(f"it is malformed ({type(error).__name__})") from None
        arrival.plain_reply_bytes = count_bytes(content)
        return content
