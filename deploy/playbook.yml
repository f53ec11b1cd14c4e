# Installs a pair, changes its files or upgrades it: ansible-playbook -i INVENTORY playbook.yml
# With --tags check it stops before it touches what is running.
# Pipelining keeps the key out of temporary files.

- name: Install the release beside what runs, and check the new files with it
  hosts: cagw
  become: true
  vars: {ansible_pipelining: true}
  any_errors_fatal: true
  gather_facts: false
  tags: check
  tasks:
    - name: Prepare
      ansible.builtin.import_role: {name: cagw, tasks_from: prepare}

- name: Stop both nodes, if the new files would not let them hear each other
  hosts: cagw
  become: true
  vars: {ansible_pipelining: true}
  any_errors_fatal: true
  gather_facts: false
  tasks:
    - name: Stop
      ansible.builtin.command: systemctl stop {{ cagw_running | join(' ') }}
      when: cagw_needs_outage and cagw_running | length > 0
      changed_when: true

- name: Put it into service, one node at a time
  hosts: cagw_in_turn
  become: true
  vars: {ansible_pipelining: true}
  serial: 1
  any_errors_fatal: true
  gather_facts: false
  tasks:
    - name: Switch over
      ansible.builtin.import_role: {name: cagw, tasks_from: switch}

- name: Examine the pair
  hosts: cagw
  become: true
  vars: {ansible_pipelining: true}
  gather_facts: false
  tasks:
    - name: Examine
      ansible.builtin.import_role: {name: cagw, tasks_from: examine}
