- name: Run rmtctl doctor
  ansible.builtin.command: "{{ cagw_rmtctl }} doctor"
  environment: "{{ cagw_environment }}"
  register: cagw_doctor
  until: cagw_doctor.rc == 0
  retries: 2
  delay: 2
  changed_when: false

- name: Show what it found
  ansible.builtin.debug: {var: cagw_doctor.stdout_lines}
