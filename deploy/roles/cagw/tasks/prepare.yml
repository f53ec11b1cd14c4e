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
  loop: [/etc/cagw, /etc/sysusers.d, /opt/cagw/releases, "{{ cagw_staged }}"]

- name: Declare the user cagw
  ansible.builtin.copy:
    src: "{{ cagw_unit_folder }}/cagw.sysusers"
    dest: /etc/sysusers.d/cagw.conf
    mode: "0644"

- name: Make the user cagw
  ansible.builtin.command: systemd-sysusers cagw.conf
  register: cagw_sysusers
  changed_when: "'Creating' in cagw_sysusers.stderr"

- name: Let the operators use rmtctl
  ansible.builtin.user: {name: "{{ item }}", groups: cagw, append: true}
  loop: "{{ cagw_operators }}"

- name: Install the release
  ansible.builtin.import_tasks: release.yml

- name: Share the key
  ansible.builtin.import_tasks: key.yml

- name: Copy the new files to where they can be checked
  ansible.builtin.copy: {src: "{{ item }}", dest: "{{ cagw_staged }}/", mode: "0644"}
  loop: "{{ [cagw_config] + cagw_policy_files }}"

- name: Let the check find the key
  ansible.builtin.file:
    {src: "{{ cagw_key }}", dest: "{{ cagw_staged }}/{{ cagw_name }}.key", state: link, follow: false}

- name: Check them with the new release
  ansible.builtin.command: >-
    {{ cagw_release }}/bin/rmtctl --config {{ cagw_staged }}/{{ cagw_name }}.toml
    --node {{ inventory_hostname }} doctor --offline
  changed_when: false

- name: See how the node is
  ansible.builtin.import_tasks: status.yml

- name: Take a node that is not fit first, since its partner could not be drained
  ansible.builtin.add_host: {name: "{{ item }}", groups: cagw_in_turn}
  loop: >-
    {{ ansible_play_hosts | map('extract', hostvars) | sort(attribute='cagw_is_fit')
       | map(attribute='inventory_hostname') }}
  changed_when: false
