cagw_name: "{{ cagw_config | basename | splitext | first }}"
cagw_target: "cagw-node@{{ cagw_name }}.target"
cagw_programs: [cagw, rmtd, rmt-driver, rmtctl]
cagw_units: [cagw@.service, rmtd@.service, rmt-driver@.service, cagw-wait@.service, cagw-node@.target]
cagw_unit_folder: "{{ role_path }}/../../../systemd"
cagw_key: "/etc/cagw/{{ cagw_name }}.key"
cagw_services: ["cagw@{{ cagw_name }}", "rmtd@{{ cagw_name }}", "rmt-driver@{{ cagw_name }}"]
cagw_staged: "/etc/cagw/.staged-{{ cagw_name }}"
# These exist while a step is under way, so that a run which is broken off is finished by the next.
cagw_restarting: "/etc/cagw/.restarting-{{ cagw_name }}"
cagw_reloading: "/etc/cagw/.reloading-{{ cagw_name }}"
cagw_release: >-
  /opt/cagw/releases/{{ (cagw_wheel | basename).split('-')[1] }}-{{
    ([cagw_wheel_file.stat.checksum, cagw_python, cagw_requirements] | to_json | hash('sha1'))[:10] }}
# That of the release which is in service, since another might not read its file.
cagw_rmtctl: >-
  /opt/cagw/{{ cagw_name }}/bin/rmtctl --config /etc/cagw/{{ cagw_name }}.toml --node {{ inventory_hostname }}
