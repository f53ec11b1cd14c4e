"""A signed, one-way stream of messages from one worker to the other.

The receiver opens with a random challenge. Each frame is a length, a body, and an HMAC of the
challenge, the sender's name, the frame's number and the body, so none can be replayed or reordered.
"""

import hmac
import secrets

import trio

MAX_BODY = 2**20
_CHALLENGE_BYTES = 16
_SIGNATURE_BYTES = 32
_MAGIC = b"CGL1"


class BrokenLinkError(Exception):
    pass


class Link:
    def __init__(self, stream: trio.abc.Stream, key: bytes, sender: str) -> None:
        self._stream = stream
        self._key = key
        self._context = _MAGIC + sender.encode() + b"\0"
        self._frames = 0

    async def open_as_receiver(self) -> None:
        challenge = secrets.token_bytes(_CHALLENGE_BYTES)
        self._context += challenge
        await self._stream.send_all(challenge)

    async def open_as_sender(self) -> None:
        self._context += await self._read(_CHALLENGE_BYTES)

    async def send(self, body: bytes) -> None:
        await self._stream.send_all(len(body).to_bytes(4) + body + self._sign(body))

    async def receive(self) -> bytes:
        if (size := int.from_bytes(await self._read(4))) > MAX_BODY:
            raise BrokenLinkError(f"a frame of {size} bytes is over the limit of {MAX_BODY}")
        frame = await self._read(size + _SIGNATURE_BYTES)
        if not hmac.compare_digest(frame[size:], self._sign(frame[:size])):
            raise BrokenLinkError("a frame has a bad signature; compare the key files")
        return frame[:size]

    def _sign(self, body: bytes) -> bytes:
        self._frames += 1
        return hmac.digest(self._key, self._context + self._frames.to_bytes(8) + body, "sha256")

    async def _read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (more := await self._stream.receive_some(size - len(data))):
                raise trio.BrokenResourceError
            data += more
        return bytes(data)
