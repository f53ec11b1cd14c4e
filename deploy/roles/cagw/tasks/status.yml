- name: Ask rmtd
  ansible.builtin.command: "{{ cagw_rmtctl }} status --json"
  register: cagw_answer
  changed_when: false
  failed_when: false

- name: Note its answer
  vars:
    status: "{{ cagw_answer.stdout | from_json if cagw_answer.rc == 0 else {'health': 'down'} }}"
  ansible.builtin.set_fact:
    cagw_status: "{{ status }}"
    cagw_is_fit: "{{ status.health == 'fit' and not status.drained }}"
