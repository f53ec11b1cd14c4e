# What a node must be restarted for. switch.yml first runs it in check mode, to see if it would change.

- name: Set an installation that was made by hand aside
  ansible.builtin.command:
    cmd: mv /opt/cagw/{{ cagw_name }} /opt/cagw/releases/{{ cagw_name }}-by-hand
    removes: /opt/cagw/{{ cagw_name }}/pyvenv.cfg
  when: cagw_found.results[2].stat.isdir | default(false)
  register: cagw_by_hand

- name: Point the gateway at the release
  ansible.builtin.file:
    {src: "{{ cagw_release }}", dest: "/opt/cagw/{{ cagw_name }}", state: link, follow: false}
  register: cagw_link
  when: not cagw_is_trial or cagw_by_hand is not changed

- name: Replace the units
  ansible.builtin.copy:
    {src: "{{ cagw_unit_folder }}/{{ item }}", dest: /etc/systemd/system/, mode: "0644"}
  loop: "{{ cagw_units }}"
  register: cagw_unit_files

- name: Replace the configuration
  ansible.builtin.copy: {src: "{{ cagw_config }}", dest: /etc/cagw/, mode: "0644"}
  register: cagw_config_file

- name: Replace the environment
  ansible.builtin.template: {src: environment.j2, dest: "/etc/cagw/{{ cagw_name }}.env", mode: "0644"}
  register: cagw_environment_file
