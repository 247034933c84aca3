import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from opfd.workers.frames import Decoder, Message, encode, receive, send

MESSAGES = [Message("ready", {}, []), Message("done", {"id": "ä"}, [b"", b"abc", bytes(range(256))])] * 2


@pytest.mark.parametrize("size", [1, 5, 13, 300, 10_000])
def test_messages_survive_any_cut_of_the_stream(size):
    stream, decoder = b"".join(part for message in MESSAGES for part in encode(message)), Decoder()
    chunks = [stream[at : at + size] for at in range(0, len(stream), size)]
    assert [message for chunk in chunks for message in decoder.feed(chunk)] == MESSAGES


def test_a_message_larger_than_the_socket_arrives_whole_and_then_the_end():
    message = Message("done", {}, [bytes(range(256)) * 40_000, b"", b"tail"])
    ours, theirs = socket.socketpair()
    with ours, ThreadPoolExecutor() as threads:
        with theirs:
            theirs.settimeout(10)  # a send then takes only what fits
            received = threads.submit(receive, ours)
            send(theirs, message)
        assert received.result() == message
        with pytest.raises(EOFError):
            receive(ours)
