- name: See how the node is
  ansible.builtin.import_tasks: status.yml

- name: See whether a run was broken off
  ansible.builtin.stat: {path: "{{ cagw_unfinished }}"}
  register: cagw_broken_off

- name: See what is out of date
  ansible.builtin.import_tasks: replace.yml
  check_mode: true

- name: Decide on a restart
  ansible.builtin.set_fact:
    cagw_restarts: >-
      {{ cagw_status.health == 'down' or cagw_broken_off.stat.exists
         or [cagw_link, cagw_unit_files, cagw_config_file, cagw_environment_file]
            | select('changed') | list | length > 0 }}

- name: Take the node out of service
  when: cagw_restarts
  block:
    - name: Respect an operator's drain
      ansible.builtin.assert:
        that: cagw_broken_off.stat.exists or not cagw_status.drained | default(false)
        fail_msg: Somebody has drained {{ inventory_hostname }}. Run rmtctl undrain there first.
        quiet: true

    - name: Note that it has begun
      ansible.builtin.copy: {content: "", dest: "{{ cagw_unfinished }}", mode: "0644"}

    - name: Drain
      ansible.builtin.command: "{{ cagw_rmtctl }} drain {{ '--force' if cagw_force | bool else '' }}"
      when: cagw_status.health != 'down'
      changed_when: true

    - name: Upgrade
      ansible.builtin.import_tasks: replace.yml

- name: Replace the policy files
  ansible.builtin.copy: {src: "{{ item }}", dest: /etc/cagw/, mode: "0644"}
  loop: "{{ cagw_policy_files }}"
  register: cagw_policy

- name: Reload them
  ansible.builtin.command: "{{ cagw_rmtctl }} reload"
  when: cagw_policy is changed and not cagw_restarts
  changed_when: true

- name: Put the node back into service
  when: cagw_restarts
  block:
    - name: Restart
      ansible.builtin.systemd: {name: "{{ cagw_target }}", state: restarted, daemon_reload: true}

    - name: Wait until it is fit
      ansible.builtin.command: "{{ cagw_rmtctl }} status --json"
      register: cagw_started
      until: >-
        cagw_started.rc == 0 and (cagw_started.stdout | from_json).health == 'fit'
        and (cagw_started.stdout | from_json).state != 'INITIAL'
      retries: 20
      delay: 1
      changed_when: false

    - name: Undrain
      ansible.builtin.command: "{{ cagw_rmtctl }} undrain"
      changed_when: true

    - name: See how the node is now
      ansible.builtin.import_tasks: status.yml

    - name: Confirm
      ansible.builtin.assert: {that: cagw_is_fit, fail_msg: It is not fit., quiet: true}

    - name: Note that it has ended
      ansible.builtin.file: {path: "{{ cagw_unfinished }}", state: absent}

  rescue:
    - name: Find out why it is not back
      ansible.builtin.command: "{{ cagw_rmtctl }} doctor"
      register: cagw_doctor
      changed_when: false
      failed_when: false

    - name: Stop, and leave the partner as it is
      ansible.builtin.fail:
        msg: "{{ [inventory_hostname ~ ' is not back in service'] + cagw_doctor.stdout_lines }}"

- name: Start it at boot
  ansible.builtin.systemd: {name: "{{ cagw_target }}", enabled: true}

- name: Put the commands on the path, with completion
  ansible.builtin.shell: |
    set -e
    umask 022
    completions=/usr/local/share/bash-completion/completions
    mkdir -p $completions
    for program in {{ cagw_programs | join(' ') }}; do
        [ -e /usr/local/bin/$program ] || ln -sf /opt/cagw/{{ cagw_name }}/bin/$program /usr/local/bin/
        /usr/local/bin/$program --completion bash > $completions/$program
    done
  when: cagw_restarts
  changed_when: true
