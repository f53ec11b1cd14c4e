# What a node must be restarted for. switch.yml first runs it in check mode, to see if it would change.

- name: Point the gateway at the release
  ansible.builtin.file:
    {src: "{{ cagw_release }}", dest: "/opt/cagw/{{ cagw_name }}", state: link, follow: false}
  register: cagw_link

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
