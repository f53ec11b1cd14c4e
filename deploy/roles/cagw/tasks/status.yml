- name: Ask systemd and rmtd
  ansible.builtin.shell: |
    for unit in {{ cagw_services | join(' ') }}; do systemctl --quiet is-active $unit && echo $unit; done | xargs
    {{ cagw_rmtctl }} status --json
  register: cagw_answer
  changed_when: false
  failed_when: false

- name: Note their answers
  vars:
    running: "{{ (cagw_answer.stdout_lines | first | default('')).split() }}"
    mute:
      health: "{{ 'unknown' if running | length == 3 else 'down' }}"
      drained: false
      partner: {state: UNKNOWN}
    status: "{{ cagw_answer.stdout_lines[1] | from_json if cagw_answer.rc == 0 else mute }}"
  ansible.builtin.set_fact:
    cagw_running: "{{ running }}"
    cagw_status: "{{ status }}"
    cagw_is_fit: "{{ status.health == 'fit' and not status.drained }}"
