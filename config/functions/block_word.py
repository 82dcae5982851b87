#!/usr/bin/env python3
"""An external function that drops every packet in which a word appears.

    block_word.py WORD                  command = ["python3", "block_word.py", "WORD"]
    block_word.py WORD --socket PATH    socket = "PATH"
    block_word.py WORD --tap NAME       tap = "NAME"

On a socket it takes both versions of the messages. With `version = 2` its drops name the word.
"""

import argparse
import socket
import sys
import time
from typing import NoReturn

REQUEST_HEADER_LEN: int = 4
MAX_MESSAGE_LEN: int = 1 << 17
DROP: bytes = b"\x00"
PASS: bytes = b"\x01"
ETH_P_ALL: int = 3


def answer_requests(router: socket.socket, word: bytes) -> None:
    """One answer to each request, in order, until the router goes away."""
    while request := router.recv(MAX_MESSAGE_LEN):
        # In version 1 this length is 0.
        fields_len: int = int.from_bytes(request[2:REQUEST_HEADER_LEN], "big")
        packet: bytes = request[REQUEST_HEADER_LEN + fields_len :]
        rule: bytes = b"it holds " + word if request[0] == 2 else b""
        router.send(DROP + rule if word in packet else PASS)


def listen(path: str, word: bytes) -> NoReturn:
    listener: socket.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(path)
    listener.listen()
    while True:
        with listener.accept()[0] as router:
            try:
                answer_requests(router, word)
            except ConnectionError:
                pass


def echo_frames(interface: str, word: bytes) -> NoReturn:
    """On a TAP device, a frame passes by being sent back."""
    while True:
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as device:
            try:
                device.bind((interface, ETH_P_ALL))
                while frame := device.recv(MAX_MESSAGE_LEN):
                    if word not in frame:
                        device.send(frame)
            except OSError:
                # The router makes the device anew when it restarts.
                time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("word", type=str.encode)
    parser.add_argument("--socket", metavar="PATH")
    parser.add_argument("--tap", metavar="NAME")
    arguments: argparse.Namespace = parser.parse_args()
    if arguments.socket:
        listen(arguments.socket, arguments.word)
    elif arguments.tap:
        echo_frames(arguments.tap, arguments.word)
    else:
        answer_requests(socket.socket(fileno=sys.stdin.fileno()), arguments.word)


if __name__ == "__main__":
    main()
