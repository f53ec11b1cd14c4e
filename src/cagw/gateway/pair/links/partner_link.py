"""A signed stream of frames each way between the two workers.

Each end opens with a random challenge. A frame is a length, a body, and a MAC of the receiver's
challenge, the sender's name, the frame's number and the body, so none can be replayed or reordered.
"""

import hashlib
import hmac
import math
import secrets

import trio

# The first frame is read before anything is known of its sender.
MAX_FIRST_BODY = 1024
MAX_BODY = 2**30
_CHALLENGE_BYTES = 16
SIGNATURE_BYTES = 32
_READ_BYTES = 2**18
_MAGIC = b"CGL1"


class BrokenLinkError(Exception):
    pass


class Signer:
    """One direction of a link. Each call counts a frame, so both ends must see every frame once."""

    def __init__(self, key: bytes, sender: str, challenge: bytes) -> None:
        self.frames = 0
        secret = hmac.digest(key, _MAGIC + sender.encode() + b"\0" + challenge, "sha256")
        # Keyed BLAKE2 is a MAC in one pass, and a frame is signed in every pass of the pump.
        self._keyed = hashlib.blake2b(key=secret, digest_size=SIGNATURE_BYTES)

    def sign(self, body: bytes) -> bytes:
        self.frames += 1
        signature = self._keyed.copy()
        signature.update(self.frames.to_bytes(8))
        signature.update(body)
        return signature.digest()

    def is_right(self, body: bytes, signature: bytes | bytearray) -> bool:
        return hmac.compare_digest(signature, self.sign(body))


class Link:
    """Call `open` first. The first frame must be small, because its sender is not yet proved."""

    def __init__(self, stream: trio.abc.Stream, patience: float = math.inf) -> None:
        """It raises TooSlowError when nothing has come for `patience` seconds."""
        self._stream = stream
        self._patience = patience
        self._input = bytearray()

    async def open(self, key: bytes, own: str, partner: str) -> None:
        challenge = secrets.token_bytes(_CHALLENGE_BYTES)
        await self._stream.send_all(challenge)
        self._incoming = Signer(key, partner, challenge)
        self._outgoing = Signer(key, own, await self._read(_CHALLENGE_BYTES))

    async def send(self, *bodies: bytes) -> None:
        frames = [(len(body).to_bytes(4), body, self._outgoing.sign(body)) for body in bodies]
        await self._stream.send_all(b"".join(part for frame in frames for part in frame))

    async def receive(self) -> bytes:
        limit = MAX_BODY if self._incoming.frames else MAX_FIRST_BODY
        if (size := int.from_bytes(await self._read(4))) > limit:
            raise BrokenLinkError(f"a frame of {size} bytes is over the limit of {limit}")
        body, signature = await self._read(size), await self._read(SIGNATURE_BYTES)
        if not self._incoming.is_right(body, signature):
            raise BrokenLinkError("a frame has a bad signature; compare the key files")
        return body

    def fileno(self) -> int:
        assert isinstance(self._stream, trio.SocketStream)
        return self._stream.socket.fileno()

    def hand_over(self) -> tuple[Signer, Signer, bytearray]:
        """To another reader and writer: the two signers, and what has been read ahead."""
        return self._incoming, self._outgoing, self._input

    async def _read(self, size: int) -> bytes:
        while len(self._input) < size:
            with trio.fail_after(self._patience):
                more = await self._stream.receive_some(_READ_BYTES)
            if not more:
                raise trio.BrokenResourceError("it closed the connection")
            self._input += more
        data = bytes(memoryview(self._input)[:size])
        del self._input[:size]
        return data
