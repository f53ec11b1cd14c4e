# A key is never replaced, and never stored on the controller.

- name: Look for the key
  ansible.builtin.stat: {path: "{{ cagw_key }}", checksum_algorithm: sha256, follow: true}
  register: cagw_key_file
  no_log: true

- name: Share it
  vars:
    holders: >-
      {{ ansible_play_hosts | map('extract', hostvars) | selectattr('cagw_key_file.stat.exists')
         | map(attribute='inventory_hostname') | list }}
    source: "{{ (holders + ansible_play_hosts) | first }}"
  block:
    - name: Check that there is one key, or that both hosts can be given one
      ansible.builtin.assert:
        that:
          - holders | map('extract', hostvars, ['cagw_key_file', 'stat', 'checksum']) | unique | length < 2
          - holders | length > 0 or ansible_play_hosts | length == 2
        fail_msg: The hosts need the same {{ cagw_key }}. Remove the wrong one, and run this on both.
        quiet: true

    - name: Make the key
      ansible.builtin.shell: >-
        umask 077 && head -c 32 /dev/urandom > {{ cagw_key }}.new && mv {{ cagw_key }}.new {{ cagw_key }}
      when: holders | length == 0 and inventory_hostname == source
      changed_when: true

    - name: Read the key
      ansible.builtin.slurp: {src: "{{ cagw_key }}"}
      delegate_to: "{{ source }}"
      register: cagw_key_text
      when: inventory_hostname not in holders + [source]
      no_log: true

    - name: Copy the key
      ansible.builtin.shell:
        cmd: umask 077 && base64 -d > {{ cagw_key }}.new && mv {{ cagw_key }}.new {{ cagw_key }}
        stdin: "{{ cagw_key_text.content }}"
      when: inventory_hostname not in holders + [source]
      changed_when: true
      no_log: true

- name: Let only the daemons read it
  ansible.builtin.file: {path: "{{ cagw_key }}", owner: cagw, group: cagw, mode: "0400"}
