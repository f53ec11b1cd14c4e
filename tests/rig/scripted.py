"""Peers for what a real IOC will not do: be old, misbehave, or show what it was sent."""

import contextlib
import socket
import threading
import time

from rig import client as ca


class Wiretap:
    """Records the datagrams sent to a port, with their times, and answers none."""

    def __init__(self, port):
        self.port = port
        self.datagrams = []
        self._closed = False
        self.sock = socket.socket(type=socket.SOCK_DGRAM)
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.sock.bind(("127.0.0.1", port))
        self.sock.settimeout(0.05)
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _listen(self):
        while not self._closed:
            with contextlib.suppress(OSError):
                data, sender = self.sock.recvfrom(65536)
                self.datagrams.append((time.monotonic(), data))
                self.on_datagram(data, sender)

    def on_datagram(self, data, sender):
        pass

    def messages(self, command):
        return [
            (when, message)
            for when, data in list(self.datagrams)
            for message in ca.unpack_all(data)
            if message.command == command
        ]

    def searches(self, name):
        return [when for when, message in self.messages(ca.SEARCH) if message.text == name]

    def close(self):
        self._closed = True
        self._thread.join()
        self.sock.close()


class ScriptedServer(Wiretap):
    """Serves names with its prefix as three doubles. `respond` may give other bytes to send."""

    def __init__(self, port, version=13, respond=lambda message: None):
        self.version = version
        self.respond = respond
        self.received = []
        self.prefix = ""
        self._tcp = socket.create_server(("127.0.0.1", port))
        super().__init__(port)
        threading.Thread(target=self._accept, daemon=True).start()

    def on_datagram(self, data, sender):
        for message in ca.unpack_all(data):
            if message.command == ca.SEARCH and message.text.startswith(self.prefix):
                version = self.version.to_bytes(2)
                reply = ca.pack(ca.SEARCH, self.port, 0, 0xFFFFFFFF, message.p2, version)
                self.sock.sendto(reply, sender)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                sock, _ = self._tcp.accept()
                threading.Thread(target=self._serve, args=(sock,), daemon=True).start()

    def _serve(self, sock):
        buffer = bytearray()
        with sock, contextlib.suppress(OSError):
            while data := sock.recv(65536):
                buffer += data
                while message := ca.unpack(buffer):
                    self.received.append(message)
                    scripted = self.respond(message)
                    sock.sendall(self._default(message) if scripted is None else scripted)

    def _default(self, message):
        command, dtype, count, p1, p2, _ = message
        if command == ca.CREATE_CHAN:
            return ca.pack(ca.ACCESS_RIGHTS, 0, 0, p1, 3) + ca.pack(command, ca.DOUBLE, 3, p1, p1)
        if command in (ca.READ_NOTIFY, ca.EVENT_ADD):
            return ca.pack(
                command, dtype, count or 3, ca.NORMAL, p2, ca.doubles(*[1.0] * (count or 3))
            )
        if command == ca.WRITE_NOTIFY:
            return ca.pack(command, dtype, count, ca.NORMAL, p2)
        return ca.pack(ca.ECHO) if command == ca.ECHO else b""

    def close(self):
        super().close()
        self._tcp.shutdown(socket.SHUT_RDWR)
        self._tcp.close()
