# Installs a pair, changes its files or upgrades it: ansible-playbook -i INVENTORY playbook.yml
# With --tags check it stops before it touches what is running.

- name: Install the release beside what runs, and check the new files with it
  hosts: cagw
  become: true
  any_errors_fatal: true
  gather_facts: false
  tags: check
  tasks:
    - name: Prepare
      ansible.builtin.import_role: {name: cagw, tasks_from: prepare}

- name: Put it into service, one node at a time
  hosts: cagw_in_turn
  become: true
  serial: 1
  any_errors_fatal: true
  gather_facts: false
  tasks:
    - name: Switch over
      ansible.builtin.import_role: {name: cagw, tasks_from: switch}

- name: Examine the pair
  hosts: cagw
  become: true
  gather_facts: false
  tasks:
    - name: Examine
      ansible.builtin.import_role: {name: cagw, tasks_from: examine}
