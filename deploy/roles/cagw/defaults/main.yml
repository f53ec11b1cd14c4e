# Required: cagw_wheel and cagw_config, both paths on the controller. The name of the configuration,
# such as pair.toml, names the gateway. Its key_file must be that name too, as in "pair.key".

# Files that go beside the configuration. A change to these alone is a reload, not a restart.
cagw_policy_files: >-
  {{ query('fileglob', cagw_config | dirname ~ '/gateway.pvlist',
                       cagw_config | dirname ~ '/gateway.access') }}
# Variables for the daemons, such as EPICS_CA_MAX_ARRAY_BYTES.
cagw_environment: {}
# Users who may run rmtctl.
cagw_operators: []

# Python 3.11 or later, and the packages that give it virtual environments and a firewall.
cagw_python: python3
cagw_packages: [python3-venv, nftables]
# More for pip, such as drivers of your own, or python-iptables (it needs gcc and iptables).
cagw_requirements: []
# For hosts that reach no package index: a folder on the controller, filled by `pip wheel`.
cagw_wheelhouse: ""

# Go on even if that disconnects clients: with a node that cannot be drained, or new addresses.
cagw_force: false
