"""`cagw bench`: gateways side by side, between real IOCs and libca, on loopback."""
