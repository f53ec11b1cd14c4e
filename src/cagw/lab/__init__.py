"""The demo, the failure lab, the simulation and the benchmark."""
