# In a passing copy of /etc/cagw, with the new files on top.

- name: Check the new files with the new release
  block:
    - name: Mirror /etc/cagw
      ansible.builtin.shell: |
        set -e
        rm -rf {{ cagw_staged }}
        install -d -m 755 {{ cagw_staged }}
        ln -s /etc/cagw/* {{ cagw_staged }}/
        cd {{ cagw_staged }}
        rm -f {{ cagw_name }}.env {{ ([cagw_config] + cagw_policy_files) | map('basename') | map('quote') | join(' ') }}
      changed_when: false

    - name: Add the new files
      ansible.builtin.copy: {src: "{{ item }}", dest: "{{ cagw_staged }}/", mode: "0644"}
      loop: "{{ [cagw_config] + cagw_policy_files }}"
      changed_when: false

    - name: Compare the addresses with those in force
      ansible.builtin.script:
        cmd: addressing.py /etc/cagw/{{ cagw_name }}.toml {{ cagw_staged }}/{{ cagw_name }}.toml
        executable: "{{ cagw_release }}/bin/python"
      register: cagw_addressing
      changed_when: false

    - name: Check them
      ansible.builtin.shell: |
        set -e
        sed -i -E '/^ *(pvlist|access|home) *=/s|/etc/cagw|{{ cagw_staged }}|' {{ cagw_staged }}/{{ cagw_name }}.toml
        {{ cagw_release }}/bin/rmtctl --config {{ cagw_staged }}/{{ cagw_name }}.toml \
            --node {{ inventory_hostname }} doctor --offline
      environment: "{{ cagw_environment }}"
      changed_when: false

  always:
    - name: Remove the copy
      ansible.builtin.file: {path: "{{ cagw_staged }}", state: absent}
      changed_when: false
