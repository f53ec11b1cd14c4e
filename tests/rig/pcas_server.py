"""A real portable server (pcas), by pcaspy. It claims every name that begins with "pcas:"."""

import pcaspy

PVS = {
    "x": {"value": 5.0},
    "motor": {"asyn": True},
    "release": {},
    "image": {"count": 2000, "value": [1.0] * 2000},
}


class Server(pcaspy.SimpleServer):
    def pvExistTest(self, context, address, name):
        return super().pvExistTest(context, address, name if len(name) < 400 else "pcas:x")


class Motor(pcaspy.Driver):
    """A put-callback to the motor completes at the next write to "release"."""

    def write(self, reason, value):
        if reason == "release":
            self.callbackPV("motor")
        self.setParam(reason, value)
        self.updatePVs()
        return True


server = Server()
server.createPV("pcas:", PVS)
driver = Motor()
print("serving", flush=True)
while True:
    server.process(0.01)
