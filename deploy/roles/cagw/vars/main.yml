cagw_name: "{{ cagw_config | basename | splitext | first }}"
cagw_target: "cagw-node@{{ cagw_name }}.target"
cagw_programs: [cagw, rmtd, rmt-driver, rmtctl]
cagw_units: [cagw@.service, rmtd@.service, rmt-driver@.service, cagw-node@.target]
cagw_unit_folder: "{{ role_path }}/../../../systemd"
cagw_key: "/etc/cagw/{{ cagw_name }}.key"
cagw_staged: "/var/lib/cagw-deploy/{{ cagw_name }}"
# It exists from before a node is drained until it is back, so that a broken run is finished later.
cagw_unfinished: "/var/lib/cagw-deploy/{{ cagw_name }}.unfinished"
cagw_release: >-
  /opt/cagw/releases/{{ (cagw_wheel | basename).split('-')[1] }}-{{
    ([cagw_wheel_file.stat.checksum, cagw_python, cagw_requirements] | to_json | hash('sha1'))[:10] }}
cagw_rmtctl: >-
  {{ cagw_release }}/bin/rmtctl --config /etc/cagw/{{ cagw_name }}.toml --node {{ inventory_hostname }}
