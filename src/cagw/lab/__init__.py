"""The demo, the failure lab, the simulation and the benchmark.

The daemons never import this package. It runs them as real processes, as a user would, and only the
simulation calls their code directly. Each folder imports only those below it in this list:

    demo/, bench/  `cagw demo` and `cagw bench`.
    scenarios/     Reads and runs scenario files, for `cagw lab`.
    steps/         The sentences that a scenario may use.
    simulation/    Two nodes on a simulated clock and network.
    hosts/         The hosts, and the processes on them.
    clients/       Clients that check what they get.
"""
