# Copy this, and name each host as its node is named in the configuration.
cagw:
  hosts:
    gw1:
      ansible_host: 192.0.2.11
    gw2:
      ansible_host: 192.0.2.12
  vars:
    cagw_config: "{{ inventory_dir }}/pair.toml"
    cagw_wheel: "{{ inventory_dir }}/dist/cagw-0.1.0-py3-none-any.whl"
    # roles/cagw/defaults/main.yml has the other variables.
