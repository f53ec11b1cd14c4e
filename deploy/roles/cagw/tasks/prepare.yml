- name: Check the variables
  ansible.builtin.assert:
    that:
      - groups.cagw | length == 2
      - cagw_wheel is defined and cagw_wheel is file
      - cagw_config is defined and cagw_config is file
      - cagw_config | basename is match('[A-Za-z0-9_-]+[.]toml$') and cagw_name != 'releases'
      - not ansible_check_mode
    fail_msg: >-
      The group cagw needs two hosts, the file cagw_wheel, and the file cagw_config with a name like
      pair.toml. For a dry run give --tags check, not --check.
    quiet: true

- name: Install the system's packages
  block:
    - name: Install them
      ansible.builtin.package: {name: "{{ cagw_packages }}"}
  rescue:
    - name: Fetch the list of packages, which a new host lacks, and install them
      ansible.builtin.package: {name: "{{ cagw_packages }}", update_cache: true}

- name: Make the folders
  ansible.builtin.file: {path: "{{ item }}", state: directory, mode: "0755"}
  loop: [/etc/cagw, /etc/sysusers.d, /opt/cagw/releases]

- name: Declare the user cagw
  ansible.builtin.copy:
    src: "{{ cagw_unit_folder }}/cagw.sysusers"
    dest: /etc/sysusers.d/cagw.conf
    mode: "0644"

- name: Make the user cagw
  ansible.builtin.command: systemd-sysusers cagw.conf
  register: cagw_sysusers
  changed_when: "'Creating' in cagw_sysusers.stderr"

- name: Check that the operators exist
  ansible.builtin.getent: {database: passwd, key: "{{ item }}"}
  loop: "{{ cagw_operators }}"

- name: Let the operators use rmtctl
  ansible.builtin.user: {name: "{{ item }}", groups: cagw, append: true}
  loop: "{{ cagw_operators }}"

- name: Install the release
  ansible.builtin.import_tasks: release.yml

- name: Share the key
  ansible.builtin.import_tasks: key.yml

- name: Check the new files
  ansible.builtin.import_tasks: check.yml

- name: See how the node is
  ansible.builtin.import_tasks: status.yml

- name: See whether the change can be made one node at a time
  vars:
    everyone: "{{ ansible_play_hosts | map('extract', hostvars) | list }}"
  ansible.builtin.set_fact:
    cagw_needs_outage: >-
      {{ everyone | selectattr('cagw_addressing.stdout', 'search', 'changes')
         | selectattr('cagw_running') | list | length > 0 }}

- name: Refuse it otherwise, unless it is forced
  ansible.builtin.assert:
    that: not cagw_needs_outage or (cagw_force | bool and ansible_play_hosts | length == 2)
    fail_msg: >-
      New names, addresses or ports need both nodes stopped, which disconnects every client.
      To do that, run this on both with -e cagw_force=true.
    quiet: true

- name: Take a node that is not fit first, since its partner could not be drained
  ansible.builtin.add_host: {name: "{{ item }}", groups: cagw_in_turn}
  loop: >-
    {{ ansible_play_hosts | map('extract', hostvars) | sort(attribute='cagw_is_fit')
       | map(attribute='inventory_hostname') }}
  changed_when: false
