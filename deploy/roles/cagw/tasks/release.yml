# Each release has a folder of its own, so a daemon never sees its code change.

- name: Take the wheel's checksum
  ansible.builtin.stat: {path: "{{ cagw_wheel }}", follow: true}
  delegate_to: localhost
  become: false
  register: cagw_wheel_file

- name: Look for this release
  ansible.builtin.stat: {path: "{{ cagw_release }}/installed"}
  register: cagw_installed

- name: Install it
  when: not cagw_installed.stat.exists
  block:
    - name: Copy the wheel
      ansible.builtin.copy:
        {src: "{{ cagw_wheel }}", dest: "{{ cagw_release }}/", mode: "0644", directory_mode: "0755"}

    - name: Copy the wheelhouse
      ansible.builtin.copy: {src: "{{ item }}", dest: /opt/cagw/releases/wheels/, mode: "0644"}
      loop: "{{ query('fileglob', cagw_wheelhouse ~ '/*') if cagw_wheelhouse else [] }}"

    - name: Install the wheel in a virtual environment
      ansible.builtin.shell: |
        set -e
        umask 022
        {{ cagw_python }} -m venv {{ cagw_release }}
        {{ cagw_release }}/bin/pip install --quiet --disable-pip-version-check \
            {{ '--no-index --find-links /opt/cagw/releases/wheels' if cagw_wheelhouse else '' }} \
            {{ cagw_release }}/{{ cagw_wheel | basename }} {{ cagw_requirements | map('quote') | join(' ') }}
        touch {{ cagw_release }}/installed
      changed_when: true
