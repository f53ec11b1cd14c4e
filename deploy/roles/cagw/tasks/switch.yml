- name: See how the node is
  ansible.builtin.import_tasks: status.yml

- name: Look for a run that was broken off, and for an installation by hand
  ansible.builtin.stat: {path: "{{ item }}"}
  loop: ["{{ cagw_restarting }}", "{{ cagw_reloading }}", "/opt/cagw/{{ cagw_name }}"]
  register: cagw_found

- name: See what is out of date
  ansible.builtin.import_tasks: replace.yml
  vars: {cagw_is_trial: true}
  check_mode: true

- name: Decide on a restart
  ansible.builtin.set_fact:
    cagw_heard_partner: "{{ cagw_status.partner.state != 'UNKNOWN' }}"
    cagw_restarts: >-
      {{ cagw_status.health == 'down' or cagw_found.results[0].stat.exists
         or [cagw_by_hand, cagw_link, cagw_unit_files, cagw_config_file, cagw_environment_file]
            | select('changed') | list | length > 0 }}

- name: Respect an operator's drain
  ansible.builtin.assert:
    that: not (cagw_restarts and cagw_status.drained) or cagw_found.results[0].stat.exists
    fail_msg: Somebody has drained {{ inventory_hostname }}. Run rmtctl undrain there first.
    quiet: true

- name: Take the node out of service
  when: cagw_restarts
  block:
    - name: Note that a restart has begun
      ansible.builtin.copy: {content: "", dest: "{{ cagw_restarting }}", mode: "0644"}

    - name: Drain
      ansible.builtin.command: "{{ cagw_rmtctl }} drain {{ '--force' if cagw_force | bool else '' }}"
      when: cagw_status.health != 'down'
      register: cagw_drain
      changed_when: true
      failed_when: cagw_drain.rc != 0 and not cagw_force | bool

  rescue:
    - name: Put it back as it was
      ansible.builtin.shell: "{{ cagw_rmtctl }} undrain; rm {{ cagw_restarting }}"
      when: not cagw_found.results[0].stat.exists
      changed_when: true

    - name: Stop, with nothing replaced
      ansible.builtin.fail:
        msg: "{{ inventory_hostname }} cannot be drained: {{ cagw_drain.stderr | default('') }}"

- name: Upgrade
  ansible.builtin.import_tasks: replace.yml
  vars: {cagw_is_trial: false}
  when: cagw_restarts

- name: See whether the policy is out of date
  ansible.builtin.copy: {src: "{{ item }}", dest: /etc/cagw/, mode: "0644"}
  loop: "{{ cagw_policy_files }}"
  check_mode: true
  register: cagw_policy

- name: Change the policy
  when: cagw_policy is changed or cagw_found.results[1].stat.exists
  block:
    - name: Note that a reload has begun
      ansible.builtin.copy: {content: "", dest: "{{ cagw_reloading }}", mode: "0644"}

    - name: Replace the policy files
      ansible.builtin.copy: {src: "{{ item }}", dest: /etc/cagw/, mode: "0644"}
      loop: "{{ cagw_policy_files }}"

    - name: Reload them
      ansible.builtin.command: "{{ cagw_rmtctl }} reload"
      when: not cagw_restarts
      changed_when: true

    - name: Note that the reload has ended
      ansible.builtin.file: {path: "{{ cagw_reloading }}", state: absent}

- name: Put the node back into service
  when: cagw_restarts
  block:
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
      changed_when: true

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
      ansible.builtin.assert:
        that: [cagw_is_fit, not cagw_heard_partner or cagw_status.partner.state != 'UNKNOWN']
        quiet: true

    - name: Note that the restart has ended
      ansible.builtin.file: {path: "{{ cagw_restarting }}", state: absent}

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
